"""``ev``: the paper's general edge-variant filter, Σ_k Φ_k ⋯ Φ_1."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import cycle

import numpy as np

from evdesign._base.progress import Deadline
from evdesign._base.types import Array
from evdesign.errors import SolverError
from evdesign.filters import FIRFilter
from evdesign.fitting.goal import Goal
from evdesign.fitting.invariant_space import InvariantSpace, ModalGoal
from evdesign.fitting.options import Options
from evdesign.fitting.rows import Cost
from evdesign.fitting.scoring import Draft
from evdesign.fitting.starts import as_weights, check_rounds, check_search_size, support_values
from evdesign.result import Result
from evdesign.solvers.cascade import Cascade, soft_spectral
from evdesign.solvers.ev_step import direct_step, ev_draft, relative_error, step_terms
from evdesign.solvers.lbfgs import descend
from evdesign.solvers.search import Search, Shrunk, lazy_walk, step_budget, workers
from evdesign.solvers.siev import polynomial_starts

# Gentler than for `tev`, since without a read-out the matrices must carry the whole gain.
_DECAY = 1.0
_FRESH_STARTS = 3
# A classical filter this accurate is a better start than a random one.
_GOOD_START = 1e-4
_MOST_SWEEPS = 30
# Undamped block steps run off to huge weights, on which the cone solvers then fail.
_STEP_DAMPING = 1e-5
_SHARPNESSES = (4, 16, 64, 256)


def design_ev(goal: Goal, orders: Sequence[int], options: Options) -> Iterator[Draft]:
    solver = "lbfgs" if options.solver == "auto" else options.solver
    step = None if solver == "lbfgs" else _block_stepper(goal, options)
    random = np.random.default_rng(options.seed)
    best = None if options.initial is None else _read_start(goal, options.initial, orders[0])
    for order in orders:
        check_search_size("ev", goal.shift.nodes, order, 1)
        # Neither the bound nor the tolerance speaks of the spectral norm.
        floor, tolerance = goal.bound(order), options.tolerance
        if options.norm == "spectral":
            floor, tolerance = 0.0, None
        deadline = Deadline(options.time_limit)
        search = Search(f"ev, order {order}", deadline, options.progress, floor, tolerance)
        known = _known_filters(goal, order, best, options)
        if step is None:
            best = _descend_jointly(goal, known, search, options, random)
        else:
            budget = np.inf if options.time_limit else 1 + _MOST_SWEEPS * order
            search.follow(_block_descent(goal, known[0], step, options), budget, patience=2 * order)
            best = search.point
        history = tuple(search.history)
        yield ev_draft(
            goal, best, options.norm, solver=solver, status=search.status, history=history
        )


def _measure(goal: Goal, options: Options) -> Callable[[Array], float]:
    return partial(relative_error, goal, norm=options.norm)


def _known_filters(goal: Goal, order: int, earlier: Array | None, options: Options) -> list[Array]:
    """The user's or the last order's weights and the classical filter, the best first."""
    known = [] if earlier is None else [np.pad(earlier, [(0, order - len(earlier)), (0, 0)])]
    if options.initial is None:
        classical = _classical(goal, order)
        idle = np.zeros((order, goal.shift.support.nnz), goal.dtype)
        known.append(idle if classical is None else classical)
    return sorted(known, key=_measure(goal, options))


def _classical(goal: Goal, order: int) -> Array | None:
    """The best classical filter that can be written as a product, if S has frequencies."""
    try:
        space = InvariantSpace(goal.shift)
    except ValueError:
        return None
    alphas = polynomial_starts(ModalGoal(goal, space), order)[0].alphas
    return np.array([space.entries(alpha) for alpha in alphas], goal.dtype)


def _descend_jointly(
    goal: Goal, known: list[Array], search: Search, options: Options, random: np.random.Generator
) -> Array:
    """L-BFGS on all matrices at once, for a target of unit gain."""
    shift, order, measure = goal.shift, len(known[0]), _measure(goal, options)
    unit = np.ones((order, 1))
    unit[0] = np.linalg.norm(goal.matrix, 2)
    search.follow([((known[0] / unit)[:, None], measure(known[0]))], np.inf)
    starts = known
    if options.initial is None:
        walks = [lazy_walk(shift.support, order, goal.dtype, random) for _ in range(_FRESH_STARTS)]
        for walk in walks:
            walk[0] *= unit[0] / order
        ahead = int(search.error > _GOOD_START)
        starts = walks[:ahead] + known + walks[ahead:]
    target = (goal.matrix / unit[0]).astype(goal.dtype)[None]
    budget = step_budget(2 * starts[0].size * shift.nodes, options.time_limit)
    with search, workers(shift.nodes) as pool:
        mapper = search.punctual(pool)
        model = partial(
            Cascade, shift.support, memory=np.zeros(order), cost=Cost(), tapped=False, mapper=mapper
        )
        for start in starts:
            if search.finished:
                break
            point = (start / unit)[:, None]
            if options.norm == "frobenius":
                reachable = target * (shift.hops <= order)
                search.follow(search.descent(model(reachable), point, _DECAY), budget)
                continue
            stages = [model(target)]
            stages += [model(target, measure=partial(soft_spectral, p)) for p in _SHARPNESSES]
            each = step_budget(2 * start.size * shift.nodes, None) // (2 * len(stages))
            search.follow(
                ((at, measure(at[:, 0] * unit)) for at in _in_stages(stages, point, int(each))),
                budget,
                patience=2 * int(each),
            )
    return search.point[:, 0] * unit


def _in_stages(stages: list[Cascade], point: Array, steps: int) -> Iterator[Array]:
    """Follow ever sharper stand-ins for the spectral norm. Yield every fifth point."""
    for stage in stages:
        for count, (point, _) in enumerate(descend(Shrunk(stage, _DECAY), point)):  # noqa: B020
            if count % 5 == 0:
                yield point
            if count == steps:
                break
        yield point


Stepper = Callable[[Array, int], Array]


def _block_stepper(goal: Goal, options: Options) -> Stepper:
    """The function that refits one round's matrix. Too large a problem is refused."""
    from evdesign.formulations.ev_step import EVStepProblem, check_step_size

    shift = goal.shift
    check_step_size(shift, options.norm, options.solver, goal.dtype.kind == "c")
    problem = EVStepProblem(shift, options.norm)
    problem.damping.value = _STEP_DAMPING

    def by_cone(weights: Array, index: int) -> Array:
        problem.set(goal, list(map(shift.on_support, weights)), index)
        return problem.draft(goal, options).weights

    def directly(weights: Array, index: int) -> Array:
        terms = step_terms(goal.matrix, list(map(shift.on_support, weights)), index)
        moved = weights.copy()
        moved[index] += direct_step(shift.support, terms, _STEP_DAMPING)
        return moved

    return by_cone if options.cone_solver else directly


def _block_descent(
    goal: Goal, weights: Array, step: Stepper, options: Options
) -> Iterator[tuple[Array, float]]:
    """The paper's method. A step that a solver's tolerance made worse is not taken."""
    measure = _measure(goal, options)
    error = measure(weights)
    failures = 0
    for index in cycle(reversed(range(len(weights)))):
        yield weights, error
        trial = weights
        try:
            trial = step(weights, index)
            failures = 0
        except SolverError:  # another round's step may make this one solvable
            failures += 1
            if failures == len(weights):
                raise
        if (trial_error := measure(trial)) < error:
            weights, error = trial, trial_error


def _read_start(goal: Goal, initial: object, order: int) -> Array:
    """Matrices Φ_1 … Φ_K, an ``ev`` or ``siev`` filter, or a classical one."""
    if isinstance(initial, Result):
        initial = initial.filter
    if isinstance(initial, FIRFilter) and initial.family == "fir":
        check_rounds(max(initial.order, 1), order)
        weights = _classical(Goal(goal.shift, initial.to_dense()), order)
        if weights is None:
            raise ValueError("a 'fir' filter can start 'ev' only on a shift that has frequencies")
    elif isinstance(initial, FIRFilter) and initial.family not in ("ev", "siev"):
        raise ValueError(f"initial must be a 'fir', 'ev' or 'siev' filter, got {initial.family!r}")
    else:
        matrices = initial.diffusion if isinstance(initial, FIRFilter) else initial
        weights = support_values(goal.shift, matrices, "initial")
        check_rounds(len(weights), order)
    return as_weights(weights, goal.dtype)
