"""The contract that every convex design keeps."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import cvxpy as cp
import numpy as np

from evdesign._base.checks import as_array, check_dense_size
from evdesign._base.types import Array
from evdesign.errors import Interrupted
from evdesign.fitting.catalogue import check_family_size
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import DEFAULT_CONE_SOLVER, Options
from evdesign.fitting.scoring import Draft, score
from evdesign.formulations.cone import ScaledProblem, solve_cone, status_of
from evdesign.formulations.weights import Weights
from evdesign.result import Result
from evdesign.shift import as_shift


class Model(NamedTuple):
    """A problem, the Variables that make its filter, and those as the user's `Weights`."""

    problem: ScaledProblem
    variables: tuple[cp.Variable, ...]
    weights: Weights


class _Solved(NamedTuple):
    """What `solve` found. It stands while the Variables and the goal stay the same."""

    draft: Draft
    goal: Goal
    values: list[Any]
    seconds: float


class DesignProblem(ABC):
    """A convex design, as a parametrized CVXPY problem in the user's units.

    Fill the Parameters with ``set``, or assign their ``.value``. Solve `problem`, or a problem of
    your own with its objective and `weights`. Then `result` gives the filter. ``solve`` does all
    three. A call of ``set`` or ``solve`` with a target resets the arguments that it leaves out; one
    without a target keeps them.

    A real shift has a second problem for complex data, with a `target` and `weights` of its own.
    ``set`` chooses between them, and the attributes show the one in use.
    """

    family: ClassVar[str]
    # The scalar Parameters, with their defaults. Each is also one of the `Options`.
    _SCALARS: ClassVar[Mapping[str, float]] = {}
    _OWN_SOLVERS: ClassVar[tuple[str, ...]] = ()

    def __init__(self, shift: Any, options: Options | None = None) -> None:
        self.shift = as_shift(shift)
        check_family_size(self.family, self.shift.nodes)
        check_dense_size(self.shift.nodes, "a CVXPY problem")
        self._options = options or Options()
        self._is_complex = self._needs_complex()
        self._parameters: dict[tuple[str, bool], cp.Parameter] = {}
        self._models: dict[bool, Model] = {}
        self._known: Goal | None = None
        self._reduced: dict[str, Any] | None = None
        self._solved: _Solved | None = None

    @property
    def problem(self) -> cp.Problem:
        """The DPP problem. Its value is the objective that the class documents."""
        return self._model.problem

    @property
    def objective(self) -> cp.Minimize:
        """The objective of `problem`."""
        return self.problem.objective

    @property
    def weights(self) -> Weights:
        """The unknown weights, as CVXPY expressions."""
        return self._model.weights

    @property
    def target(self) -> cp.Parameter:
        """The N × N matrix H."""
        return self._square("target")

    def result(self) -> Result:
        """Return the filter that the Variables' present values make, measured on `target`."""
        started, values = time.perf_counter(), self._values()
        if any(value is None for value in values):
            raise ValueError("there is no result yet: solve the problem first")
        solved, goal = self._solved, self._goal
        if solved and solved.goal is goal and all(map(np.array_equal, values, solved.values)):
            return score(solved.draft, goal, self._options, solved.seconds)
        problem, found = self.problem, getattr(self.problem.solution, "primal_vars", {})
        origin, seconds = ("your own problem", "given"), 0.0
        own = [found.get(variable.id, ()) for variable in self._model.variables]
        if problem.solver_stats is not None and all(map(np.array_equal, values, own)):
            origin = problem.solver_stats.solver_name, status_of(problem)
            seconds = (problem.compilation_time or 0) + (problem.solver_stats.solve_time or 0)
        draft = self._read(*origin)
        return score(draft, goal, self._options, seconds + time.perf_counter() - started)

    def draft(self, goal: Goal, options: Options) -> Draft:
        """Solve as `evdesign.design` does, which scores the draft itself.

        :meta private:
        """
        given = {name: getattr(options, name) for name in self._SCALARS}
        self._set(goal, **given)
        return self._optimise(options)

    # What a design defines.

    @abstractmethod
    def _build(self) -> Model:
        """Write the problem down. It is complex if `_is_complex` is."""

    @abstractmethod
    def _read(self, solver: str, status: str) -> Draft:
        """Make the filter from the Variables' values."""

    def _reduce(self) -> dict[str, Any]:
        """The values of the `_derived` Parameters, for the present goal."""
        return {}

    def _optimise(self, options: Options) -> Draft:
        """Leave the optimum in the Variables, and return its filter."""
        solver = options.cone_solver or DEFAULT_CONE_SOLVER
        return self._read(solver, solve_cone(self.problem, solver, options.solver_options))

    def _needs_complex(self) -> bool:
        """Whether the data other than the target are complex."""
        return self.shift.matrix.dtype.kind == "c"

    # What it is built from.

    def _set(self, target: Any, **scalars: float | None) -> None:
        given: dict[str, Any] = {
            name: value for name, value in scalars.items() if value is not None
        }
        Options(**given)  # refuse a bad value before any is changed
        if target is None and self.target.value is not None:
            self._load(self._goal)
        elif target is not None:
            self._load(target if isinstance(target, Goal) else Goal(self.shift, target))
            given = {**self._SCALARS, **given}
        for name, value in given.items():
            self._scalar(name).value = float(value)

    def _load(self, goal: Goal) -> None:
        self._is_complex = goal.dtype.kind == "c" or self._needs_complex()
        self.target.value = np.array(goal.matrix)
        self._known, self._reduced, self._solved = goal, None, None
        for variable in self._models[self._is_complex].variables if self._is_built else ():
            variable.value = None

    def _solve(
        self, started: float, solver: str, settings: Mapping[str, Any], **more: Any
    ) -> Result:
        """Solve for the Parameters' present values. `more` are further options."""
        scalars = {name: float(self._scalar(name).value) for name in self._SCALARS}
        asked = Options(solver=solver, solver_options=settings).tied_to(
            self.shift, self._OWN_SOLVERS
        )
        more |= {"solver": asked.solver, "solver_options": asked.solver_options, **scalars}
        goal = self._goal
        draft = self._optimise(replace(self._options, **more))
        self._model.problem.adopt_values(draft.status == "optimal")
        values = [np.copy(value) for value in self._values()]
        self._solved = _Solved(draft, goal, values, time.perf_counter() - started)
        if draft.status == "interrupted":
            raise Interrupted([self.result()])
        return self.result()

    @property
    def _is_built(self) -> bool:
        return self._is_complex in self._models

    @property
    def _model(self) -> Model:
        if not self._is_built:
            self._models[self._is_complex] = self._build()
        return self._models[self._is_complex]

    @property
    def _goal(self) -> Goal:
        """The goal that `target` holds now. A response is remembered until it is overwritten."""
        if self.target.value is None:
            raise ValueError("the problem has no target: call set, or assign target.value")
        matrix = as_array(self.target.value, "target")
        if self._known is None or not np.array_equal(matrix, self._known.matrix):
            self._known, self._reduced = Goal(self.shift, matrix.copy()), None
        return self._known

    @property
    def _data(self) -> dict[str, Any]:
        self._goal  # noqa: B018  (it drops what belongs to an earlier target)
        if self._reduced is None:
            self._reduced = self._reduce()
        return self._reduced

    def _values(self) -> list[Any]:
        return [each.value for each in self._model.variables] if self._is_built else [None]

    def _scalar(self, name: str, default: float | None = None) -> cp.Parameter:
        if (name, False) not in self._parameters:
            value = self._SCALARS.get(name, default)
            self._parameters[name, False] = cp.Parameter(name=name, nonneg=True, value=value)
        return self._parameters[name, False]

    def _square(self, name: str) -> cp.Parameter:
        key, shape = (name, self._is_complex), self.shift.support.shape
        if key not in self._parameters:
            self._parameters[key] = cp.Parameter(shape, name=name, complex=self._is_complex)
        return self._parameters[key]

    def _derived(self, name: str, shape: tuple[int, ...] = ()) -> cp.Expression:
        """An entry of `_reduce`, which CVXPY reads at each solve. One with no shape is ≥ 0."""
        return self._computed(partial(self._look_up, name), name, shape)

    def _computed(self, compute: Callable[[], Any], name: str, shape: tuple[int, ...]) -> Any:
        if not shape:
            return cp.CallbackParam(compute, name=name, nonneg=True)

        def part(take: Callable[[Any], Any], label: str) -> cp.Parameter:
            return cp.CallbackParam(
                lambda: None if (value := compute()) is None else take(value), shape, name=label
            )

        # CVXPY would drop the imaginary part of a complex CallbackParam.
        real = part(np.real, name)
        return real + 1j * part(np.imag, f"{name}, imaginary") if self._is_complex else real

    def _look_up(self, name: str) -> Array | None:
        return None if self.target.value is None else self._data[name]

    def _variable(self, name: str, shape: int | tuple[int, ...] = ()) -> cp.Variable:
        return cp.Variable(shape, name=name, complex=self._is_complex)

    def _value(self, variable: cp.Expression) -> Array:
        return np.array(variable.value, complex if self._is_complex else float)

    # A solver's workspace cannot be pickled, and CVXPY's ids hold in one process only.

    def __getstate__(self) -> dict[str, Any]:
        held = {key: parameter.value for key, parameter in self._parameters.items()}
        return vars(self) | {"_parameters": held, "_models": self._values()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _parameters={}, _models={})
        for (name, is_complex), value in state["_parameters"].items():
            if np.ndim(value) == 2 and is_complex == self._is_complex:
                self._square(name).value = value
            elif value is not None and np.ndim(value) == 0:
                self._scalar(name).value = value
        if all(value is not None for value in state["_models"]):
            for variable, value in zip(self._model.variables, state["_models"], strict=True):
                variable.value = value
