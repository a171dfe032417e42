"""Solve independent rows, each for several orders and several ℓ1 weights."""

from collections.abc import Iterable, Sequence

from evdesign._base.types import Array
from evdesign.fitting.rows import System, by_round
from evdesign.solvers.lasso import Sparsity, solve_sparse
from evdesign.solvers.ridge import solve_system


def solve_systems(
    systems: Iterable[System],
    counts: Sequence[int],
    scale: float,
    sparsity: Sparsity | None = None,
) -> tuple[list[Array], bool]:
    """Return the weights as (states, entries of the rows, targets), and whether all converged.

    There is one array for each of the ascending counts of states, and within it for each ℓ1 weight.
    """
    by_row, converged = [], True
    for system in systems:
        sizes = [count * system.matrix.shape[1] // counts[-1] for count in counts]
        if sparsity is None:
            by_row.append(solve_system(system, sizes, scale))
            continue
        paths = [solve_sparse(system.on(slice(size)), sparsity, scale) for size in sizes]
        by_row.append([weights for path, _ in paths for weights in path])
        converged &= all(done for _, done in paths)
    states = [count for count in counts for _ in (sparsity.l1s if sparsity else [0])]
    return [by_round(rows, count) for count, *rows in zip(states, *by_row, strict=True)], converged
