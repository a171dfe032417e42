"""What the problems whose unknown is one matrix on the support have in common."""

from typing import Any, ClassVar, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse

from evdesign._base.types import Array
from evdesign.families import find_family
from evdesign.formulations.cone import solve_cone
from evdesign.shift import Shift, as_shift

# CVXPY's map from Parameters to solver data takes memory in proportion to N² × weights.
_LARGEST_CACHED_MAP = 3 * 10**7


class Model(NamedTuple):
    problem: cp.Problem
    weights: cp.Variable


class SupportProblem:
    """A problem in weights on the support, built on first use: once real and once complex."""

    family: ClassVar[str]

    def __init__(self, shift: Any) -> None:
        self.shift = as_shift(shift)
        find_family(self.family, self.shift.nodes)
        self._models: dict[bool, Model] = {}
        self._complex = self.shift.matrix.dtype.kind == "c"

    @property
    def problem(self) -> cp.Problem:
        """The DPP problem. Complex data have their own, which is shown after a complex solve."""
        return self._model().problem

    def _model(self) -> Model:
        if self._complex not in self._models:
            self._models[self._complex] = self._build()
        return self._models[self._complex]

    def _build(self) -> Model:
        raise NotImplementedError

    def _square(self, name: str) -> cp.Parameter:
        return cp.Parameter(self.shift.support.shape, name=name, complex=self._complex)

    def _weights(self, name: str) -> cp.Variable:
        return cp.Variable(self.shift.support.nnz, name=name, complex=self._complex)

    def _solve(self, values: dict[str, Any], solver: str, **settings: Any) -> tuple[Array, str]:
        problem, weights = self._model()
        for name, value in values.items():
            problem.param_dict[name].value = value
        size = self.shift.nodes**2 * weights.size * (4 if self._complex else 1)
        status = solve_cone(problem, solver, ignore_dpp=size > _LARGEST_CACHED_MAP, **settings)
        return np.asarray(weights.value, complex if self._complex else float), status


def on_support(shift: Shift, weights: cp.Variable) -> cp.Expression:
    rows, columns = shift.support.tocoo().coords
    places = rows.astype(np.int64) * shift.nodes + columns, np.arange(weights.size)
    scatter = sparse.csc_array((np.ones(weights.size), places), (shift.nodes**2, weights.size))
    return cp.reshape(scatter @ weights, shift.support.shape, order="C")
