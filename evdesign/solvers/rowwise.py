"""The direct solver for ``fir``, ``nv`` and ``cev``: blocks of rows, each on its own patch."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from evdesign._base.progress import progress_bar
from evdesign._base.threads import run_tasks
from evdesign._base.types import Array
from evdesign.fitting.basis import Basis
from evdesign.fitting.readout import state_count
from evdesign.fitting.rows import Cost, read_support
from evdesign.fitting.series import Series
from evdesign.shift import Shift
from evdesign.solvers.block import Block, solve_block
from evdesign.solvers.ridge import nested_least_squares
from evdesign.topology.patches import compact_blocks, upstream

# The most numbers in one of a block's arrays. Blocks around a hub are split to stay below it.
MOST_BLOCK_ENTRIES = 2**24

TargetRows = Callable[[Array, Array], tuple[Array | Series, float]]
"""Given rows and columns: those entries of a target, and the energy in the rows' other entries."""


@dataclass(frozen=True, eq=False)
class RowwiseSolution:
    """For each order, weights of shape (states, entries, targets). `by_hop` is as in `Solved`."""

    weights: list[Array]
    by_hop: Array
    converged: bool


def solve_rowwise(
    shift: Shift,
    family: str,
    basis: Basis,
    orders: Sequence[int],
    targets: Sequence[TargetRows],
    halo: int,
    cost: Cost,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> RowwiseSolution:
    """Solve for every target at each of the ascending orders, with one factorisation a row."""
    counts = [state_count(family, order) for order in orders]
    read = read_support(shift.support, family)
    by_hop = np.zeros((len(targets), orders[-1] + 2))
    submitted: deque[Array] = deque()

    def blocks(rows: Array) -> Iterator[Block]:
        if cost.colour is None:
            nodes = upstream(shift.support, rows, halo)
        else:  # a covariance couples all columns
            nodes = np.arange(shift.nodes)
        heard = read[rows]
        states = counts[-1] * len(np.unique(heard.indices)) * len(nodes)
        grams = ((counts[-1] * np.diff(heard.indptr).astype(float)) ** 2).sum() if cost.noise else 0
        too_large = max(states, grams) > MOST_BLOCK_ENTRIES
        if len(rows) > 1 and (
            too_large or len(targets) * len(rows) * len(nodes) > MOST_BLOCK_ENTRIES
        ):
            # Halve by degree, so that a hub parts from its neighbours in a few steps.
            for half in np.array_split(rows[np.argsort(np.diff(heard.indptr), kind="stable")], 2):
                yield from blocks(np.sort(half))
            return
        entries, outside = zip(*(target(rows, nodes) for target in targets), strict=True)
        by_hop[:, -1] += outside
        submitted.append(rows)
        yield Block(
            family=family,
            patch=shift.matrix[nodes][:, nodes],
            rows=np.searchsorted(nodes, rows),
            basis=basis.up_to(counts[-1] - 1),
            counts=counts,
            order=orders[-1],
            targets=entries,
            cost=cost,
            hub=too_large and family != "fir",
        )

    tasks = (block for rows in compact_blocks(shift.support) for block in blocks(rows))
    places, pieces, converged = [], [], True
    with progress_bar(family, progress, shift.nodes, "row") as bar:
        for solved in run_tasks(solve_block, tasks, executor):
            rows = submitted.popleft()
            places.append(np.repeat(rows, np.diff(read[rows].indptr)))
            pieces.append(solved.weights)
            by_hop += solved.by_hop
            converged &= solved.converged
            bar.update(len(rows))
    if family == "fir":
        weights = _shared_weights([piece[0] for piece in pieces], counts, cost, shift.nodes)
    else:
        csr_order = np.argsort(np.concatenate(places), kind="stable")
        weights = [np.concatenate(parts, 1)[:, csr_order] for parts in zip(*pieces, strict=True)]
    return RowwiseSolution(weights, by_hop, converged)


def _shared_weights(
    factors: list[Array], counts: Sequence[int], cost: Cost, nodes: int
) -> list[Array]:
    matrix, right = np.hsplit(np.vstack(factors), [counts[-1]])
    solutions = nested_least_squares(matrix, right, counts, cost.ridge, cost.scale * nodes**0.5)
    return [solution[:, None] for solution in solutions]
