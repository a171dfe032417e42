"""The independent least-squares problems of a whole read-out, for dense targets."""

from collections.abc import Iterator, Sequence

import numpy as np

from evdesign._base.types import Array
from evdesign.filters.diffusion import Diffusion
from evdesign.fitting.exact import Exact, joined
from evdesign.fitting.lossy_rows import LossyRowProblems
from evdesign.fitting.rows import Cost, RowProblems, System, read_support, state_count
from evdesign.shift import Shift


class ReadoutSystems:
    """One problem for each row, or one in all for ``fir``. Every state of `diffusion` is read.

    Under `loss`, `repeats` has a count for each step, and is all ones by default.

    Attributes
    ----------
    scale : float
        The size of a column of a problem's matrix.
    dead : bool array
        The entries of the read support whose link never delivers. The problems leave their
        weights free, and a solver must make them zero.
    """

    def __init__(
        self,
        shift: Shift,
        family: str,
        diffusion: Diffusion,
        cost: Cost,
        loss: Array | None = None,
        repeats: Sequence[int] | None = None,
    ) -> None:
        self._diffusion, self._is_shared = diffusion, family == "fir"
        self._support = read_support(shift.support, family)
        self.scale = cost.scale * (shift.nodes if self._is_shared else 1) ** 0.5
        self.dead = np.zeros(self._support.nnz, bool)
        if loss is not None and self._support is shift.support:
            self.dead = loss == 1
        unsent = state_count(family, 0)
        steps = len(diffusion) + 1 - unsent
        if loss is None:
            self._rows = RowProblems(diffusion, self._support, shift.hops <= steps, cost, False)
        else:
            repeats = repeats or (1,) * steps
            self._rows = LossyRowProblems(shift, family, diffusion, cost, loss, repeats)
        self._penalties = self._rows.penalties(unsent)
        if self._is_shared:  # the rows' variances add up, but shared weights pay the ridge once
            ridge = cost.ridge if loss is None else cost.ridge * np.eye(steps + 1)
            self._penalties = [ridge + sum(penalty - ridge for penalty in self._penalties)]

    def of(self, targets: Array, exact: Exact | None = None) -> Iterator[System]:
        """Yield the problems for coloured targets of shape (targets, nodes, columns)."""
        rows = np.arange(len(self._rows))
        equations = exact.equations(self._diffusion, self._support, rows) if exact else None
        if self._is_shared:
            matrix, right = self._rows.shared_matrix(), targets.reshape(len(targets), -1).T
            yield System(
                matrix, right, self._penalties[0], joined(equations) if equations else None
            )
            return
        by_row = np.split(self.dead, self._support.indptr[1:-1])
        for system, dead in zip(
            self._rows.systems(targets, self._penalties, equations), by_row, strict=True
        ):
            yield (
                _without(system, np.tile(dead, len(self._diffusion) + 1)) if dead.any() else system
            )


def _without(system: System, dead: Array) -> System:
    matrix, right, penalty, exact = system
    exact = exact and exact._replace(matrix=exact.matrix * ~dead)
    return System(matrix * ~dead, right, penalty * np.outer(~dead, ~dead), exact)
