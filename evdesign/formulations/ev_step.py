"""The convex block step of the general edge-variant filter Σ_k Φ_k ⋯ Φ_1."""

import time
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from evdesign._base.checks import as_integer
from evdesign._base.types import Array
from evdesign.fitting.options import DEFAULT_CONE_SOLVER, Options
from evdesign.fitting.scoring import Draft
from evdesign.fitting.starts import support_values
from evdesign.formulations.base import DesignProblem, Model
from evdesign.formulations.cone import ScaledProblem, check_cone_size
from evdesign.formulations.least_squares import sum_squares
from evdesign.formulations.weights import Weights, is_cacheable
from evdesign.result import Result
from evdesign.shift import Shift
from evdesign.solvers.ev_step import MOST_DIRECT_WEIGHTS, direct_step, ev_draft, step_terms

MOST_NODES = 128
_TIE_BREAK = 1e-10
_ADVICE = "Use ev.design with solver='auto', which needs no cone solver."


class EVStepProblem(DesignProblem):
    """Minimise ‖H − Σ_k Φ_k ⋯ Φ_1‖²_F, or the spectral norm unsquared, over one of the Φ_k.

    A change Δ of that matrix leaves the error E − A·Δ·B, so one compiled problem serves every
    round of every order. The Parameters are `target` and `damping`, and `set` takes the other
    matrices. ``weights.matrices[0]`` is the new Φ_k. In the Frobenius norm `solve` also takes the
    solver ``"block"``, which solves the normal equations.

    Examples
    --------
    >>> import numpy as np, evdesign as ev
    >>> step = EVStepProblem(ev.generators.sensor(10, 3))
    >>> first = step.solve(ev.targets.heat(2), [np.eye(10), np.eye(10)], index=0)
    >>> second = step.solve(ev.targets.heat(2), first.filter.diffusion, index=1)
    >>> second.nse < first.nse
    True
    """

    family = "ev"
    _OWN_SOLVERS = ("block",)

    def __init__(self, shift: Any, norm: str = "frobenius") -> None:
        self.norm, self._index = Options(norm=norm).norm, 0
        self._matrices: Array = np.zeros((0, 0))
        super().__init__(shift)

    @property
    def damping(self) -> cp.Parameter:
        """The weight of a relative ‖Δ‖²_F, which keeps still what changes nothing. 1e-10."""
        return self._scalar("damping", _TIE_BREAK)

    def set(
        self, target: Any = None, matrices: Sequence[Any] | None = None, index: int | None = None
    ) -> None:
        """Prepare to refit ``matrices[index]``, among Φ_1 … Φ_K. What is left out is kept."""
        weights = self._matrices
        if matrices is not None:
            weights = support_values(self.shift, matrices, "matrices")
        self._index = checked_index(self._index if index is None else index, len(weights), "index")
        self._matrices = weights
        self._set(target)

    def solve(
        self,
        target: Any = None,
        matrices: Sequence[Any] | None = None,
        index: int | None = None,
        solver: str = "auto",
        **settings: Any,
    ) -> Result:
        """`set`, solve, and return the filter in which ``matrices[index]`` is at its optimum."""
        started = time.perf_counter()
        self.set(target, matrices, index)
        return self._solve(started, solver, settings)

    def _build(self) -> Model:
        support = self.shift.support
        error, left, right = (self._derived(name, support.shape) for name in "EAB")
        change = self._variable("change", support.nnz)
        # A product with Parameters on both sides is not DPP, so Δ·B gets a variable of its own.
        inner = self._variable("change times B", support.shape)
        tie = inner == Weights(change, support, None).matrices[0] @ right

        residual = error - left @ inner
        cost = cp.sigma_max(residual) if self.norm == "spectral" else sum_squares(residual)
        damping = self._computed(self._damping, "relative damping", ())
        cost += damping * sum_squares(change)

        problem = ScaledProblem(cost, [tie], self._units, is_cacheable(support, self._is_complex))
        new = self._derived("present", change.shape) + self._derived("stretch") * change
        return Model(problem, (change,), Weights(new, support, None))

    def _reduce(self) -> dict[str, Any]:
        """A and B have entries of at most 1, so Δ is in the unit of the error until stretched."""
        checked_index(self._index, len(self._matrices), "index")
        matrices = list(map(self.shift.on_support, self._matrices))
        terms = step_terms(self._goal.matrix, matrices, self._index)
        return {
            "E": terms.size * terms.error,
            "A": terms.left,
            "B": terms.right,
            "present": self._matrices[self._index],
            "stretch": terms.unit / terms.size,
            "terms": terms,
        }

    def _units(self) -> tuple[float, float]:
        size = self._data["terms"].size
        return size, size if self.norm == "spectral" else size**2

    def _damping(self) -> float | None:
        if self.target.value is None:
            return None
        unit, cost = self._units()
        return self.damping.value * cost / unit / unit

    def _needs_complex(self) -> bool:
        return super()._needs_complex() or np.iscomplexobj(self._matrices)

    def _optimise(self, options: Options) -> Draft:
        solver = (
            "block" if options.solver == "block" else options.cone_solver or DEFAULT_CONE_SOLVER
        )
        check_step_size(self.shift, self.norm, solver, self._is_complex)
        if solver != "block":
            return super()._optimise(options)
        data, (change,) = self._data, self._model.variables
        step = direct_step(self.shift.support, data["terms"], self.damping.value)
        change.value = step / data["stretch"]
        (tie,) = self.problem.constraints
        tie.args[0].value = tie.args[1].value
        return self._read(solver, "optimal")

    def _read(self, solver: str, status: str) -> Draft:
        new = self._value(self.weights.vector)
        weights = self._matrices.astype(new.dtype)
        weights[self._index] = new
        return ev_draft(self._goal, weights, self.norm, solver=solver, status=status)


def checked_index(index: Any, count: int, name: str) -> int:
    if not count:
        raise ValueError("a block step needs the matrices of all rounds: give them to set or solve")
    if as_integer(index, name) >= count:
        raise ValueError(f"{name} must be below the {count} matrices, got {index}")
    return int(index)


def check_step_size(shift: Shift, norm: str, solver: str, is_complex: bool) -> None:
    """Refuse a block step that is too large for its solver."""
    if solver == "block":
        if norm == "spectral":
            raise ValueError("solver 'block' has no spectral norm; use 'auto', 'CLARABEL' or 'SCS'")
        if shift.support.nnz > MOST_DIRECT_WEIGHTS:
            raise ValueError(
                f"solver 'block' is limited to {MOST_DIRECT_WEIGHTS} weights a round, and this "
                f"graph has {shift.support.nnz}; use solver 'auto'"
            )
        return
    if norm == "spectral":
        check_cone_size(shift.nodes * (4 if is_complex else 2), solver, _ADVICE)
    if shift.nodes > MOST_NODES:
        raise ValueError(
            f"the block step has N³ coefficients on a CVXPY solver, and is limited to "
            f"{MOST_NODES} nodes; this graph has {shift.nodes}. {_ADVICE}"
        )
