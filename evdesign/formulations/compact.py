"""Least squares in a few coefficients, shrunk by a QR factorisation to a size of its own."""

from typing import Any

import cvxpy as cp
import numpy as np

from evdesign._base.types import Array
from evdesign.formulations.cone import solve_cone


class CompactModel:
    """Minimise ‖Rα − c‖, subject to ‖`gains` α‖_∞ ≤ δ if there are gains.

    R, c and δ are the Parameters ``factor``, ``target`` and ``delta``.
    """

    def __init__(self, size: int, is_complex: bool, gains: Array | None = None) -> None:
        self._coefficients = cp.Variable(size, name="coefficients", complex=is_complex)
        self._factor = cp.Parameter((size, size), name="factor", complex=is_complex)
        self._target = cp.Parameter(size, name="target", complex=is_complex)
        self._delta = cp.Parameter(nonneg=True, name="delta")
        bounds = [] if gains is None else [cp.abs(gains @ self._coefficients) <= self._delta]
        cost = cp.norm(self._factor @ self._coefficients - self._target)
        self.problem = cp.Problem(cp.Minimize(cost), bounds)

    def minimise(
        self, columns: Array, wanted: Array, solver: str, delta: float = 0.0
    ) -> tuple[Array, str]:
        """Return the α that brings `columns` α closest to `wanted`, and the solver's status."""
        factor, target = shrink(columns, wanted)
        size = np.linalg.norm(target) or np.linalg.norm(factor) or 1.0  # tolerances are absolute
        self._factor.value, self._target.value = factor / size, target / size
        self._delta.value = delta
        status = solve_cone(self.problem, solver)
        dtype = complex if self._coefficients.is_complex() else float
        return np.asarray(self._coefficients.value, dtype), status


class CompactProblem:
    """The owner of a `CompactModel` for real data, and of another for complex data."""

    def __init__(self, size: int, is_complex: bool, gains: Array | None = None) -> None:
        self._size, self._complex, self._gains = size, is_complex, gains
        self._models: dict[bool, CompactModel] = {}

    @property
    def problem(self) -> cp.Problem:
        """The DPP problem. Complex data have their own, which is shown after a complex solve."""
        return self._model(self._complex).problem

    def _model(self, is_complex: bool) -> CompactModel:
        self._complex = is_complex
        if is_complex not in self._models:
            self._models[is_complex] = CompactModel(self._size, is_complex, self._gains)
        return self._models[is_complex]

    def _minimise(self, columns: Array, *rest: Any) -> tuple[Array, str]:
        return self._model(np.iscomplexobj(columns)).minimise(columns, *rest)


def shrink(columns: Array, wanted: Array) -> tuple[Array, Array]:
    """A square R and c for which ‖Rα − c‖² is ‖`columns` α − `wanted`‖² less a constant."""
    size = columns.shape[1]
    upper = np.linalg.qr(np.column_stack([columns, wanted]), "r")[:size]
    triangle = np.pad(upper, ((0, size - len(upper)), (0, 0)))
    return triangle[:, :size], triangle[:, size]
