"""Turn solved read-out weights into filters."""

from typing import Any

from evdesign._base.types import Array
from evdesign.filters import FIRFilter
from evdesign.filters.base import energy
from evdesign.filters.diffusion import Diffusion
from evdesign.fitting.goal import Goal
from evdesign.fitting.rows import Cost
from evdesign.fitting.scoring import Draft
from evdesign.shift import Shift


def state_count(family: str, order: int) -> int:
    """A node can read its own x_K without a further round, but not its neighbours'."""
    return order + 1 if family in ("fir", "nv") else order


def readout_filter(shift: Shift, family: str, diffusion: Diffusion, weights: Array) -> FIRFilter:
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
    goal: Goal, family: str, diffusion: Diffusion, weights: Array, cost: Cost, **fields: Any
) -> Draft:
    """The draft of a read-out design on a dense target."""
    fitted = readout_filter(goal.shift, family, diffusion, weights)
    details = fields.pop("details", {}) | cost_details(fitted, goal, cost)
    return Draft(fitted, weights, details=details, **fields)
