"""Turn solved read-out weights into filters."""

from collections.abc import Sequence
from typing import Any

from evdesign._base.types import Array
from evdesign.filters import FIRFilter
from evdesign.filters.base import energy
from evdesign.filters.diffusion import Diffusion
from evdesign.fitting.exact import Exact
from evdesign.fitting.goal import Goal
from evdesign.fitting.local import LocalGoal
from evdesign.fitting.options import Options
from evdesign.fitting.rows import Cost
from evdesign.fitting.scoring import Draft
from evdesign.shift import Shift


def needs_cvxpy(options: Options) -> bool:
    """Whether the read-out is beyond the direct solvers, or the user asked for another."""
    return bool(options.cone_solver or options.constraints or options.penalty)


def readout_filter(
    shift: Shift,
    family: str,
    diffusion: Diffusion,
    weights: Array,
    repeats: Sequence[int] | None = None,
) -> FIRFilter:
    """Build the filter whose `weights`, one row for each state, read `diffusion`."""
    used = diffusion[: len(weights) - 1]
    own = family in ("fir", "nv")
    return FIRFilter(
        shift.nodes,
        family=family,
        diffusion=used.matrices,
        memory=used.memory,
        readout=() if own else [shift.on_support(values) for values in weights],
        taps=weights if own else None,
        labels=shift.labels,
        repeats=repeats,
    )


def cost_details(fitted: FIRFilter, goal: Goal, cost: Cost) -> dict[str, float]:
    """The error that a covariance or message noise made the design minimise."""
    if cost.colour is None and not cost.noise:
        return {}
    wanted = cost.coloured(goal.matrix)
    if not wanted.any():
        raise ValueError("the target is all zero on signals of this covariance")
    achieved = fitted.to_dense() if cost.colour is None else fitted.apply(cost.colour)
    nse = energy(wanted - achieved) / energy(wanted)
    details = {} if cost.colour is None else {"weighted_nse": nse}
    return details | noise_details(fitted, nse, energy(wanted), cost)


def noise_details(fitted: FIRFilter, nse: float, wanted: float, cost: Cost) -> dict[str, float]:
    """The expected NSE with noisy messages, for an output of energy `wanted`."""
    if not cost.noise:
        return {}
    return {"noisy_nse": nse + cost.noise**2 * fitted.noise_gain * fitted.nodes / wanted}


def readout_draft(
    goal: Goal,
    family: str,
    diffusion: Diffusion,
    weights: Array,
    cost: Cost,
    *,
    repeats: Sequence[int] | None = None,
    exact: Exact | None = None,
    l1: float = 0.0,
    local: tuple[LocalGoal, float] | None = None,
    **fields: Any,
) -> Draft:
    """The draft of a read-out design. Raise `InfeasibleError` if it is not `exact`.

    `local` is a view of the goal and the locality bound, to use in place of the dense target.
    """
    fitted = readout_filter(goal.shift, family, diffusion, weights, repeats)
    notes = fields.pop("notes", ()) + (exact.check(fitted) if exact else ())
    details = dict(fields.pop("details", {}))
    if l1:
        details["removed_weights"] = int((weights == 0).sum())
    if local is None:
        details |= cost_details(fitted, goal, cost)
        return Draft(fitted, weights, notes=notes, details=details, **fields)
    view, bound = local
    nse, wanted = view.score(fitted)
    return Draft(
        fitted,
        weights,
        notes=view.notes + notes,
        details=details | noise_details(fitted, nse, wanted, cost),
        nse=nse,
        bound=min(bound, nse),  # an estimate may fall just below the bound
        estimated=view.estimated,
        **fields,
    )


def fit_status(converged: bool) -> dict[str, Any]:
    """The status and the notes of a direct solver's draft."""
    if converged:
        return {"status": "optimal"}
    return {"status": "inaccurate", "notes": ("a row's solver stopped before its optimum",)}
