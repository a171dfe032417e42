"""Prony's problem for Tikhonov at δ = 0.2: ADMM against SCS on the literal model.

SCS needs minutes on community256, so each solver runs once. ``--quick`` uses sensors40.
"""

import time
from collections.abc import Callable

import cvxpy as cp
import numpy as np
from scipy import sparse

import evdesign as ev
from benchmarks.common import bundled_shift, is_quick, report
from evdesign._base.threads import single_threaded_blas

DELTA = 0.2


def literal_scs(shift: ev.Shift, target: np.ndarray) -> float:
    """The paper's problem as it is written, on SCS with CVXPY's default settings."""
    places = np.flatnonzero(shift.support.toarray())
    scatter = sparse.eye_array(target.size, format="csc")[:, places]
    feedback, feedforward = (
        cp.reshape(scatter @ cp.Variable(len(places)), target.shape, order="C") for _ in range(2)
    )
    cost = cp.norm(target - feedback @ target - feedforward, "fro")
    return cp.Problem(cp.Minimize(cost), [cp.sigma_max(feedback) <= DELTA]).solve(solver="SCS")


def timed(name: str, job: Callable[[], float]) -> tuple[float, float]:
    """The wall and CPU time of a job. CPU time is the fairer on a busy machine."""
    wall, cpu = time.perf_counter(), time.process_time()
    residual = job()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(
        f"{name:<18} Prony residual {residual:.4e}  wall {wall:.3g} s  CPU {cpu:.3g} s", flush=True
    )
    return wall, cpu


def main() -> None:
    name = "sensors40" if is_quick(__doc__) else "community256"
    shift = bundled_shift(name)
    target = np.linalg.inv(np.eye(shift.nodes) + 0.8 * shift.matrix.toarray())

    def designed(refine: bool) -> float:
        result = ev.design(shift, target, "ev-arma", delta=DELTA, solver="admm", refine=refine)
        return result.details["prony_residual"]

    with single_threaded_blas():  # SCS has one thread, so ADMM gets no more
        plain = timed("ADMM", lambda: designed(False))
        refined = timed("ADMM, then refined", lambda: designed(True))
        scs = timed("SCS", lambda: literal_scs(shift, target))
    goal = "at least 15" if name == "community256" else "none at this size"
    for index, clock in enumerate(["wall", "CPU"]):
        report(f"{name}, {clock} time: SCS / ADMM", scs[index], plain[index], goal)
        report(
            f"{name}, {clock} time: SCS / ADMM with refinement", scs[index], refined[index], "none"
        )


if __name__ == "__main__":
    main()
