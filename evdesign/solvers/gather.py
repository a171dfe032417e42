"""A start for rank-one targets, such as consensus: add values up on their way to the centre.

When every node wants a multiple of one weighted sum, values that meet can be added for good.
That is safe at a node from which all others can still be reached in the rounds that are left.
The optimiser is then left with a few partial sums to spread in place of N values, and that
problem it solves to rounding error, where on the whole one it only creeps towards zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from evdesign._base.types import Array
from evdesign.filters.base import energy
from evdesign.shift import Shift


@dataclass(frozen=True, eq=False)
class Gathering:
    """The first rounds' diffusion, and the smaller problem that it leaves.

    The later rounds must turn the states `inputs`, (N, sums), into the outputs `wanted`.
    """

    diffusion: Array
    inputs: Array
    wanted: Array


def gatherings(
    shift: Shift, target: Array, order: int, random: np.random.Generator
) -> Iterator[Gathering]:
    """Yield plans for a rank-one target, the longest gathering first. Otherwise yield none."""
    row, column = np.unravel_index(np.abs(target).argmax(), target.shape)
    gains, shares = target[:, column], target[row] / target[row, column]
    if energy(target - np.outer(gains, shares)) > 1e-26 * energy(target):
        return
    to_receivers = shift.hops[np.abs(gains) > 1e-14 * np.abs(gains).max()]
    for rounds in range(min(order - int(to_receivers.max(axis=0).min()), order - 1), 0, -1):
        heads = _heads(shift.hops <= rounds, to_receivers, order - rounds)
        yield _route(shift, heads, rounds, gains, shares, random)


def _heads(within: Array, to_receivers: Array, rounds_left: int) -> Array:
    """The fewest nodes at which the values can meet in time: a set cover.

    A head costs more for each receiver that it reaches only in the very last round.
    """
    allowed = np.flatnonzero(to_receivers.max(axis=0) <= rounds_left)
    last_minute = np.count_nonzero(to_receivers[:, allowed] == rounds_left, axis=0)
    covers = within[allowed][:, within[allowed].any(axis=0)]
    chosen = milp(
        1 + last_minute / (last_minute.mean() or 1),
        integrality=1,
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(covers.T, 1),
        options={"node_limit": 20, "mip_rel_gap": 0.05},  # a good cover will do
    ).x
    return allowed if chosen is None else allowed[chosen > 0.5]


def _route(
    shift: Shift, heads: Array, rounds: int, gains: Array, shares: Array,
    random: np.random.Generator,
) -> Gathering:  # fmt: skip
    """Pass each value towards its nearest head. One that is too far away spreads instead."""
    rows, columns = shift.support.tocoo().coords
    distance = shift.hops[heads].min(axis=0)
    onward = np.arange(shift.nodes)
    closer = distance[rows] < distance[columns]
    onward[columns[closer]] = rows[closer]
    paths, level, diffusion = np.eye(shift.nodes), shares, []
    for _ in range(rounds):
        spreading = np.abs(paths) @ (distance > rounds) > 0
        scattered = 0.3 * (1 + 0.3 * random.standard_normal(len(rows)))
        weights = np.where(spreading[columns], scattered, rows == onward[columns])
        paths = shift.on_support(weights) @ paths
        # Keep each message at the power of the input, which keeps the weights below 1.
        before, level = level, np.linalg.norm(paths * shares, axis=1)
        divisor = np.where(level > 0, level, 1)  # a node with nothing to send stays silent
        diffusion.append(weights * before[columns] / divisor[rows])
    sums, group = np.unique(paths / divisor[:, None], axis=1, return_inverse=True)
    sizes = np.sqrt(np.bincount(group.ravel(), np.abs(shares) ** 2))
    return Gathering(np.array(diffusion), sums * sizes, np.outer(gains, sizes))
