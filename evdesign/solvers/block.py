"""Solve one block of rows. A block holds all that it needs, so any machine can take it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evdesign._base.threads import single_threaded_blas
from evdesign._base.types import Array, Sparse
from evdesign.filters.base import energy
from evdesign.filters.diffusion import Diffusion
from evdesign.fitting.basis import Basis
from evdesign.fitting.exact import Equations, Exact, joined
from evdesign.fitting.rows import Cost, RowProblems, System, read_support, state_count
from evdesign.fitting.series import Series
from evdesign.solvers.batch import solve_in_batches
from evdesign.solvers.hub import hub_operator, solve_hub
from evdesign.solvers.lasso import Sparsity
from evdesign.solvers.rows import solve_systems
from evdesign.topology.patches import Patches, hops_upstream, row_entries, with_diagonal


@dataclass(frozen=True, eq=False)
class Plan:
    """What all the blocks of a design share. The `orders` ascend.

    A `local` plan is one of a large graph, whose many small rows are solved in batches.
    """

    family: str
    basis: Basis
    orders: Sequence[int]
    cost: Cost
    sparsity: Sparsity | None = None
    local: bool = False

    @property
    def counts(self) -> list[int]:
        """The number of states that each order reads."""
        return [state_count(self.family, order) for order in self.orders]


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of a design, with the patch of the shift around them.

    `hops` says how far upstream of the rows each node of the patch is, and so is 0 at the rows.
    The columns of `targets` and the nodes of `exact` are those of the patch. A `hub` is one row
    whose matrix is too large to form.
    """

    plan: Plan
    patch: Sparse
    hops: Array
    targets: Sequence[Array | Series]
    exact: Exact | None = None
    hub: bool = False


@dataclass(frozen=True, eq=False)
class Solved:
    """What a block gives back.

    `weights` are as `solve_systems` returns them. For ``fir``, whose rows share their weights,
    `shared` is the block's part of the one problem instead. `by_hop` is each target's energy at
    0, 1, …, K and more hops.
    """

    weights: list[Array]
    by_hop: Array
    converged: bool = True
    shared: System | None = None


class _Near:
    """A block cut down to the nodes that its filter can reach: the target needed more.

    Its `patch` stores every diagonal entry, and so has the pattern of the support.
    """

    def __init__(self, block: Block) -> None:
        order, inside = block.plan.orders[-1], block.hops <= block.plan.orders[-1]
        if block.plan.cost.colour is not None:
            inside[:] = True
        self.nodes = np.flatnonzero(inside)
        self.rows = np.flatnonzero(block.hops[inside] == 0)
        self.patch = with_diagonal(Patches(block.patch).cut(self.nodes))[0]
        self.hops = hops_upstream(self.patch, self.rows, order)
        wide = [_entries(block, target) for target in block.targets]
        self.targets = np.array([target[:, inside] for target in wide])
        shares = np.abs(self.targets.reshape(len(wide), -1)) ** 2
        self.by_hop = np.array([np.bincount(self.hops.ravel(), each, order + 2) for each in shares])
        self.by_hop[:, -1] = self.by_hop[:, -1] + [energy(each.T[~inside]) for each in wide]


def _entries(block: Block, target: Array | Series) -> Array:
    if not isinstance(target, Series):
        return target
    return target.rows_near(block.patch, block.hops, block.plan.orders[-1])


def measure_block(block: Block) -> Array:
    """The `by_hop` of `Solved`, without the work of solving."""
    with single_threaded_blas():
        return _Near(block).by_hop


def solve_block(block: Block) -> Solved:
    plan, cost = block.plan, block.plan.cost
    with single_threaded_blas():
        near = _Near(block)
        diffusion = plan.basis.diffusion(near.patch)
        support = read_support(near.patch, plan.family)[near.rows]
        targets, reach = cost.coloured(near.targets), near.hops <= plan.orders[-1]
        exact = None
        if block.exact:
            exact = block.exact.on(near.nodes).equations(diffusion, support, near.rows)
        if block.hub:
            weights, converged = _solve_hub(plan, diffusion, support, targets, exact)
            return Solved(weights, near.by_hop, converged)
        if plan.family == "fir":
            matrix = RowProblems(diffusion, support, reach, cost, commuting=True).shared_matrix()
            fit = joined([Equations(matrix, targets.reshape(len(targets), -1).T)])
            shared = System(*fit, exact=joined(exact) if exact else None)
            return Solved([], near.by_hop, shared=shared)

        def one_by_one(rows: Array | slice) -> tuple[list[Array], bool]:
            problems = RowProblems(diffusion, support[rows], reach[rows], cost, commuting=True)
            penalties = problems.penalties(unsent=state_count(plan.family, 0))
            systems = problems.systems(targets[:, rows], penalties, exact)
            return solve_systems(systems, plan.counts, cost.scale, plan.sparsity)

        if not plan.local or plan.sparsity or cost.noise or exact:
            weights, converged = one_by_one(slice(None))
            return Solved(weights, near.by_hop, converged)
        weights, left = solve_in_batches(
            diffusion, support, reach, targets, plan.counts, cost.ridge
        )
        if len(left):
            for whole, part in zip(weights, one_by_one(left)[0], strict=True):
                whole[:, row_entries(support, left)] = part
        return Solved(weights, near.by_hop)


def _solve_hub(
    plan: Plan, diffusion: Diffusion, support: Sparse, targets: Array, exact: list[Equations] | None
) -> tuple[list[Array], bool]:
    heard, unsent = support.indices, state_count(plan.family, 0)
    dtype = np.result_type(targets, *(exact[0] if exact else ()))
    weights, converged = [], True
    for count in plan.counts:
        operator = hub_operator(
            diffusion[: count - 1], heard, support.shape[1], plan.cost, unsent, dtype
        )
        paths = []
        for index, target in enumerate(targets[:, 0]):
            equations = exact[0].of(index).on(slice(count * len(heard))) if exact else None
            path, done = solve_hub(operator, target, equations, plan.sparsity)
            paths.append(path)
            converged &= done
        weights += list(np.stack(paths, axis=-1).reshape(-1, count, len(heard), len(targets)))
    return weights, converged
