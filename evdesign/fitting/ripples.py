"""What a worst-case design achieved, in figures and in words."""

from collections.abc import Sequence
from dataclasses import replace

from evdesign._base.types import Array
from evdesign.fitting.corridor import Corridor
from evdesign.fitting.scoring import Draft
from evdesign.targets import Bands
from evdesign.targets._bands import band_name

# A solver meets the cap only to within its tolerance.
_CAP_TOLERANCE = 1e-6


def measured(draft: Draft, corridor: Corridor, bound: float) -> Draft:
    """Add the worst case of the stored filter, run on the corridor's signals."""
    ratios, gap = corridor.norms(draft.filter.apply(corridor.inputs) - corridor.wanted)
    empty = [index for index, band in enumerate(corridor.bands) if band.stop == band.start]
    return with_ratios(draft, corridor.spec, ratios, gap, bound, empty)


def with_ratios(
    draft: Draft,
    spec: Bands | None,
    ratios: Array,
    gap: float,
    bound: float,
    empty: Sequence[int] = (),
) -> Draft:
    """Add the figures and notes for these ratios of the bands and of the worst gap.

    No filter of the draft's family and order has a worst ratio below `bound`. The bands at the
    places `empty` have no mode.
    """
    ratio = float(ratios.max())
    bound = min(float(bound), ratio)  # they cross by rounding alone
    if spec is None:
        figures = {"spectral_nse": ratio**2, "spectral_bound": bound**2}
        return replace(draft, details={**draft.details, **figures})
    within_cap = gap <= 1 + _CAP_TOLERANCE
    figures = {
        "ripple_ratio": ratio,
        "ratio_bound": bound,
        "gap_gain": gap * spec.cap,
        "met": bool(ratio <= 1 and within_cap),
    }
    notes = [f"{band_name(spec.edges[index])} has no mode, so it asks nothing" for index in empty]
    if ratio > 1:
        proof = ", and so is its bound, so no filter of that family and order can meet it"
        notes.append(
            "the specification is not met: the ripple ratio is above 1" + proof * (bound > 1)
        )
    if not within_cap:
        notes.append(
            f"the specification is not met: outside the bands the gain reaches "
            f"{gap * spec.cap:.6g}, above the cap of {spec.cap:g}"
        )
    return replace(
        draft,
        ripples=tuple((ratios * spec.ripples).tolist()),
        details={**draft.details, **figures},
        notes=(*draft.notes, *notes),
    )


def worst_ratio(draft: Draft) -> float:
    """The worst ratio of a measured draft. In the spectral norm, it is the relative error."""
    details = draft.details
    return details["ripple_ratio"] if "met" in details else details["spectral_nse"] ** 0.5


def ratio_bound(draft: Draft) -> float:
    details = draft.details
    return details["ratio_bound"] if "met" in details else details["spectral_bound"] ** 0.5
