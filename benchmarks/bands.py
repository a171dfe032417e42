"""The fewest rounds that meet a band specification, and the time that the search takes.

python -m benchmarks.bands [--quick]
"""

import time

import evdesign as ev
from benchmarks.common import bundled_shift, is_quick

LOWPASS = ev.targets.bands([(0, 0.2), (0.3, 1)], gains=[1, 0], ripples=[0.02, 0.01])
BANDPASS = ev.targets.bands([(0, 0.2), (0.35, 0.6), (0.75, 1)], [0, 1, 0], [0.02, 0.05, 0.01])
MOST_ROUNDS = {"fir": 23, "cev": 11, "tev": 4}
MOST_SECONDS = 120


def search(
    what: str, shift: ev.Shift, spec: ev.targets.Bands, family: str, most: int | None = None
) -> None:
    started = time.perf_counter()
    result = ev.design(shift, spec, family)
    seconds, details = time.perf_counter() - started, result.details
    proof = "proved lowest" if details["proved_lowest"] else "not proved"
    target = "" if most is None else f"  (target ≤ {most} rounds, in under {MOST_SECONDS} s)"
    print(
        f"{what:<24} {family:<4} {result.order:3} rounds, {proof:<13}  "
        f"ratio {details['ripple_ratio']:.3f} ≥ {details['ratio_bound']:.3f}  "
        f"largest weight {result.largest_weight:7.2g}  {seconds:5.1f} s{target}",
        flush=True,
    )


def main() -> None:
    if is_quick(__doc__):
        shift = ev.Shift.from_adjacency(ev.generators.sensor(12, 3))
        for family in ("fir", "cev"):
            search("low-pass, sensor:12", shift, LOWPASS, family)
        return
    community = bundled_shift("community256")
    for family, most in MOST_ROUNDS.items():
        search("low-pass, community256", community, LOWPASS, family, most)
    sensors = bundled_shift("sensors40")
    for family in ("fir", "nv", "cev", "tev"):
        search("band-pass, sensors40", sensors, BANDPASS, family)
    large = ev.Shift.from_adjacency(ev.generators.sensor(100_000))
    search("low-pass, sensor:100000", large, LOWPASS, "fir")


if __name__ == "__main__":
    main()
