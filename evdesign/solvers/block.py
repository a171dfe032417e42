"""Solve one block of rows. A block holds all that it needs, so any machine can take it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsmr

from evdesign._base.threads import single_threaded_blas
from evdesign._base.types import Array, Sparse
from evdesign.filters.diffusion import Diffusion, map_distinct
from evdesign.fitting.basis import Basis
from evdesign.fitting.rows import Cost, RowProblems, by_round, read_support
from evdesign.fitting.series import Series
from evdesign.shift import Shift
from evdesign.solvers.ridge import nested_least_squares
from evdesign.topology.patches import hops_upstream, upstream

_MOST_HUB_ITERATIONS = 2000


@dataclass(frozen=True, eq=False)
class Block:
    """Some rows of a design, with the patch of the shift around them.

    `rows` and the columns of `targets` are numbered within the patch. `counts` are the numbers
    of states to read, ascending. A `hub` is one row whose matrix is too large to form.
    """

    family: str
    patch: Sparse
    rows: Array
    basis: Basis
    counts: Sequence[int]
    order: int
    targets: Sequence[Array | Series]
    cost: Cost
    hub: bool = False


@dataclass(frozen=True, eq=False)
class Solved:
    """What a block gives back.

    `weights` has, for each count, an array (states, entries of the rows, targets). For ``fir``
    it holds the one triangular factor of the block's matrix beside its right-hand sides.
    `by_hop` is each target's energy at 0, 1, …, K and more hops.
    """

    weights: list[Array]
    by_hop: Array
    converged: bool = True


def solve_block(block: Block) -> Solved:
    with single_threaded_blas():
        targets = np.array(
            [
                target.rows(block.patch, block.rows) if isinstance(target, Series) else target
                for target in block.targets
            ]
        )
        # The target may have needed a wider patch than the filter can reach.
        support = Shift(block.patch).support
        near = upstream(support, block.rows, block.order)
        if block.cost.colour is not None:
            near = np.arange(support.shape[0])
        far = np.abs(np.delete(targets, near, axis=2)) ** 2
        rows, targets = np.searchsorted(near, block.rows), targets[:, :, near]
        support = support[near][:, near]
        hops = hops_upstream(support, rows, block.order)
        by_hop = np.array(
            [np.bincount(hops.ravel(), np.abs(t.ravel()) ** 2, block.order + 2) for t in targets]
        )
        by_hop[:, -1] += far.sum(axis=(1, 2))

        diffusion = block.basis.diffusion(block.patch[near][:, near])
        support = read_support(support, block.family)[rows]
        targets = block.cost.coloured(targets)
        if block.hub:
            return _solve_hub(block, diffusion, support, targets[:, 0], by_hop)
        problems = RowProblems(diffusion, support, hops <= block.order, block.cost, commuting=True)
        if block.family == "fir":
            system = np.hstack([problems.shared_matrix(), targets.reshape(len(targets), -1).T])
            return Solved([np.asarray(np.linalg.qr(system, mode="r"))], by_hop)
        unsent = 1 if block.family == "nv" else 0
        return Solved(solve_rows(problems, targets, block.counts, block.cost, unsent), by_hop)


def solve_rows(
    problems: RowProblems, targets: Array, counts: Sequence[int], cost: Cost, unsent: int = 0
) -> list[Array]:
    """For each count, the best weights as (states, entries of the rows, targets)."""
    by_row = []
    for row, penalty in enumerate(problems.penalties(unsent)):
        matrix = problems.matrix(row)
        heard = matrix.shape[1] // counts[-1]
        sizes = [count * heard for count in counts]
        right = problems.right(row, targets)
        by_row.append(nested_least_squares(matrix, right, sizes, penalty, cost.scale))
    return [by_round(list(rows), count) for count, *rows in zip(counts, *by_row, strict=True)]


def _solve_hub(
    block: Block, diffusion: Diffusion, support: Sparse, targets: Array, by_hop: Array
) -> Solved:
    weights, converged = [], True
    for count in block.counts:
        operator = _hub_operator(block, diffusion[: count - 1], support, targets.dtype)
        solutions = []
        for target in targets:
            right = np.r_[target, np.zeros(operator.shape[0] - len(target), operator.dtype)]
            solution, stop = lsmr(
                operator, right, damp=block.cost.ridge**0.5, atol=1e-13, btol=1e-13, conlim=1e12,
                maxiter=_MOST_HUB_ITERATIONS,
            )[:2]  # fmt: skip
            converged &= stop != 7  # LSMR's code for its iteration limit
            solutions.append(solution.reshape(count, -1))
        weights.append(np.stack(solutions, axis=-1))
    return Solved(weights, by_hop, converged)


def _hub_operator(
    block: Block, diffusion: Diffusion, support: Sparse, dtype: np.dtype
) -> LinearOperator:
    """One row's matrix as a recursion: the row of the filter, then its responses to noise."""
    cost, count = block.cost, len(diffusion) + 1
    heard, nodes = support.indices, support.shape[1]
    dtype = np.result_type(dtype, diffusion.dtype)
    conjugate = Diffusion(
        map_distinct(lambda matrix: matrix.conj(), diffusion.matrices), diffusion.memory.conj()
    )
    sent = 0 if not cost.noise else count - (block.family == "nv")
    equations = nodes if cost.colour is None else cost.colour.shape[1]

    def forward(flat: Array) -> Array:
        inputs = np.zeros((count, nodes), dtype)
        inputs[:, heard] = flat.reshape(count, -1)
        responses = np.array(list(conjugate.costates(lambda k: inputs[k]))[::-1])
        return np.r_[cost.coloured(responses[0]), cost.noise * responses[:sent].ravel()]

    def adjoint(flat: Array) -> Array:
        inputs = np.zeros((count, nodes), dtype)
        inputs[:sent] = cost.noise * flat[equations:].reshape(sent, nodes)
        error = flat[:equations].ravel()
        inputs[0] += error if cost.colour is None else cost.colour.conj() @ error
        states = conjugate.states(inputs[0], lambda k: inputs[k])
        return np.concatenate([state[heard] for state in states])

    shape = (equations + sent * nodes, count * len(heard))
    return LinearOperator(shape, forward, adjoint, dtype=dtype)
