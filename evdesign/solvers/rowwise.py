"""The direct solver for ``fir``, ``nv`` and ``cev``: blocks of rows, each on its own patch."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evdesign._base.progress import Deadline, progress_bar
from evdesign._base.threads import run_tasks
from evdesign._base.types import Array
from evdesign.fitting.exact import Exact, joined
from evdesign.fitting.rows import System, read_support
from evdesign.fitting.series import Series
from evdesign.shift import Shift
from evdesign.solvers.block import Block, Plan, measure_block, solve_block
from evdesign.solvers.ridge import solve_system
from evdesign.topology.patches import Patches, compact_blocks, row_entries

# The most numbers in one of a block's arrays. Blocks around a hub are split to stay below it.
MOST_BLOCK_ENTRIES = 2**24

TargetRows = Callable[[Array, Array], tuple[Array | Series, float]]
"""Given rows and columns: those entries of a target, and the energy in the rows' other entries."""


class RowwiseSolution(NamedTuple):
    """The fields of `Solved`, for the whole graph."""

    weights: list[Array]
    by_hop: Array
    converged: bool


class _Task(NamedTuple):
    """A block, its rows in the whole graph, and each target's energy outside its patch."""

    block: Block
    rows: Array
    outside: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Rowwise:
    """A design, row by row. A row of a target depends on the nodes up to `halo` hops upstream."""

    shift: Shift
    plan: Plan
    targets: Sequence[TargetRows]
    halo: int
    exact: Exact | None = None

    def solve(
        self,
        executor: Executor | None = None,
        progress: bool | None = None,
        deadline: Deadline | None = None,
    ) -> RowwiseSolution:
        """Solve for every target at every order. Past the `deadline`, raise `TimeoutError`."""
        plan, read = self.plan, read_support(self.shift.support, self.plan.family)
        by_hop = np.zeros((len(self.targets), plan.orders[-1] + 2))
        waiting: deque[Array] = deque()

        def blocks() -> Iterator[Block]:
            for block, rows, outside in self._tasks(compact_blocks(self.shift.support)):
                by_hop[:, -1] += outside
                waiting.append(rows)
                yield block

        weights: list[Array] = []
        shared, converged = [], True
        with progress_bar(plan.family, progress, self.shift.nodes, "row") as bar:
            for solved in run_tasks(solve_block, blocks(), executor):
                rows = waiting.popleft()
                weights = weights or [
                    np.empty((len(part), read.nnz, len(self.targets)), part.dtype)
                    for part in solved.weights
                ]
                for whole, part in zip(weights, solved.weights, strict=True):
                    whole[:, row_entries(read, rows)] = part
                shared += [solved.shared] if solved.shared else []
                by_hop += solved.by_hop
                converged &= solved.converged
                bar.update(len(rows))
                if deadline is not None and deadline.passed:
                    raise TimeoutError("the time limit came before all rows were solved")
        return RowwiseSolution(self._shared(shared) if shared else weights, by_hop, converged)

    def sample_by_hop(self, most_rows: int) -> Array:
        """Each target's energy by hop, on a seeded sample of blocks with about that many rows."""
        blocks = list(compact_blocks(self.shift.support))
        chosen = np.random.default_rng(0).permutation(len(blocks))
        chosen = chosen[: -(-len(blocks) * most_rows // self.shift.nodes)]
        by_hop = np.zeros((len(self.targets), self.plan.orders[-1] + 2))
        for block, _, outside in self._tasks(blocks[index] for index in chosen):
            by_hop += measure_block(block)
            by_hop[:, -1] += outside
        return by_hop

    def _tasks(self, groups: Iterable[Array]) -> Iterator[_Task]:
        plan, patches = self.plan, Patches(self.shift.matrix)
        read, count = read_support(self.shift.support, plan.family), plan.counts[-1]

        def split(rows: Array) -> Iterator[_Task]:
            nodes, hops = patches.around(rows, self.halo)
            if plan.cost.colour is not None:  # a covariance couples all columns
                nodes = np.arange(self.shift.nodes)
                hops = np.isin(nodes, rows, invert=True).astype(int)
            degrees = read.indptr[rows + 1] - read.indptr[rows]
            states = count * len(np.unique(read.indices[row_entries(read, rows)])) * len(nodes)
            grams = ((count * degrees.astype(float)) ** 2).sum() if plan.cost.noise else 0
            too_large = max(states, grams) > MOST_BLOCK_ENTRIES
            too_wide = len(self.targets) * len(rows) * len(nodes) > MOST_BLOCK_ENTRIES
            if len(rows) > 1 and (too_large or too_wide):
                # Halve by degree, so that a hub parts from its neighbours in a few steps.
                for half in np.array_split(rows[np.argsort(degrees, kind="stable")], 2):
                    yield from split(np.sort(half))
                return
            entries, outside = zip(*(target(rows, nodes) for target in self.targets), strict=True)
            exact = self.exact and self.exact.on(nodes)
            hub = too_large and plan.family != "fir"
            yield _Task(Block(plan, patches.cut(nodes), hops, entries, exact, hub), rows, outside)

        for rows in groups:
            yield from split(rows)

    def _shared(self, parts: list[System]) -> list[Array]:
        matrices, rights, _, equations = zip(*parts, strict=True)
        exact = joined(equations) if self.exact else None
        system = System(np.vstack(matrices), np.vstack(rights), self.plan.cost.ridge, exact)
        scale = self.plan.cost.scale * self.shift.nodes**0.5
        return [each[:, None] for each in solve_system(system, self.plan.counts, scale)]
