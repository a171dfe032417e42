"""The entry points: design one filter, or compare many."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

from evdesign._base.checks import DENSE_LIMIT, as_integer
from evdesign._base.progress import progress_bar
from evdesign.comparison import Sweep
from evdesign.errors import Interrupted
from evdesign.families import FAMILIES, canonical_solver, find_family
from evdesign.filters import ARMAFilter
from evdesign.fitting.goal import Goal
from evdesign.fitting.local import LocalGoal
from evdesign.fitting.options import OPTION_NAMES, Options
from evdesign.fitting.scoring import Draft, score
from evdesign.orders.lowest import lowest_order
from evdesign.result import Result
from evdesign.shift import as_shift

MOST_ROUNDS = 1000


def design(
    shift: Any,
    target: Any,
    family: str = "cev",
    order: int | None = None,
    *,
    tolerance: float | None = None,
    solver: str | None = None,
    l1: float | None = None,
    ridge: float | None = None,
    refit: bool | None = None,
    noise: float | None = None,
    covariance: Any = None,
    constraints: Callable[[Any], Any] | None = None,
    penalty: Callable[[Any], Any] | None = None,
    basis: str | None = None,
    method: str | None = None,
    norm: str | None = None,
    initial: Any = None,
    delta: float | None = None,
    refine: bool | None = None,
    seed: int | None = None,
    time_limit: float | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> Result:
    """Design the weights with which a network applies `target`.

    An option left at None takes its default. One that does not apply to the family is an error.

    Parameters
    ----------
    shift : Shift, matrix or graph
        A bare matrix is used unchanged. A graph stands for its scaled Laplacian.
    target : matrix, LinearOperator, function of frequency, or one of `evdesign.targets`
    family : str
        ``fir``, ``nv``, ``cev``, ``tev``, ``ev``, ``sicev``, ``siev``, ``arma``, ``ev-arma``
        or ``sieva``.
    order : int
        The rounds of talk. With `tolerance`, the most that may be used. ARMA has none.
    tolerance : float
        Find the lowest order with at most this NSE. For ARMA, count the iterations to it.
    solver : str
        ``"auto"``, one of the family's own solvers, or a CVXPY solver such as ``"CLARABEL"``.
    l1, ridge : float
        Add ``l1·‖θ‖₁ + ridge·‖θ‖²`` of the read-out weights θ to ‖H − H_fit‖²_F.
    refit : bool
        Fit the weights that `l1` keeps once more, without that penalty.
    noise : float
        Minimise the expected error for messages with noise of this share of the input's RMS.
    covariance : array_like, (N, N)
        Minimise the expected output error for inputs with this covariance.
    constraints, penalty : callable
        Given the `evdesign.formulations.Weights`, return CVXPY constraints or a convex cost.
    basis : {"auto", "power"}
        A well-conditioned polynomial basis, or the paper's powers of S.
    method : {"least-squares", "chebyshev"}
        For ``fir``: fit the target, or cut off the Chebyshev series of its response.
    norm : {"frobenius", "spectral"}
        The norm of the error, for ``ev``.
    initial : filter, result, or sequence of matrices Φ_k
        Where ``ev`` and ``tev`` start.
    delta : float
        The ARMA bound on ‖Φ₁‖₂, below 1.
    refine : bool
        Whether an ARMA design goes on from Prony's fit to the true error. True by default.
    seed : int
        Seeds the iterative designs. 0 by default.
    time_limit : float
        Seconds after which an iterative design returns its best filter so far.
    executor : concurrent.futures.Executor
        Where blocks of rows are solved: a process pool or a cluster. This process by default.
    progress : bool
        Show a progress bar. By default only for long work, on a terminal.

    Examples
    --------
    >>> import evdesign as ev
    >>> graph = ev.generators.sensor(30, seed=0)
    >>> result = ev.design(graph, ev.targets.heat(5), family="cev", order=4)
    >>> result.bound <= result.nse < 1e-5
    True
    """
    arguments = locals()
    given = {name: arguments[name] for name in OPTION_NAMES}
    shift = as_shift(shift)
    recursive = find_family(family, shift.nodes).recursive
    options = options_by_family([family], given)[family]
    if order is not None and recursive:
        raise ValueError(
            f"order does not apply to family {family!r}, which iterates to convergence; "
            "use tolerance, or filter.apply(x, iterations)"
        )
    if order is None and tolerance is None and not recursive:
        raise ValueError(f"family {family!r} needs an order or a tolerance")
    orders = [] if order is None else checked_orders([order], family)
    goal = Goal(shift, target)
    if tolerance is not None and not recursive:
        return lowest_order(goal, family, options, order, _results)
    result = next(_results(goal, family, orders, options))
    if result.status == "interrupted":
        raise Interrupted([result])
    return result


def sweep(
    shift: Any,
    target: Any,
    families: Iterable[str] = ("fir", "nv", "cev"),
    orders: Iterable[int] = range(1, 11),
    **options: Any,
) -> Sweep:
    """Design every family at every order, sharing work between the orders.

    `options` are those of `design`, and each goes to the families that take it. `time_limit`
    holds for each design. An ARMA family is designed once, and stopped after `order` rounds.

    Examples
    --------
    >>> import evdesign as ev
    >>> table = ev.sweep(ev.generators.sensor(30, seed=0), ev.targets.consensus(), orders=[2, 4])
    >>> table["cev", 4].nse < table["fir", 4].nse
    True
    """
    shift = as_shift(shift)
    names = [families] if isinstance(families, str) else list(dict.fromkeys(families))
    if not isinstance(orders, Iterable):
        raise TypeError(f"orders must be a list or range of integers, got {orders!r}")
    orders = list(orders)
    if not names or not orders:
        raise ValueError("a sweep needs at least one family and one order")
    if options.get("tolerance") is not None:
        raise ValueError("tolerance does not apply to a sweep, which is given its orders")
    for name in names:
        find_family(name, shift.nodes)
        orders = checked_orders(orders, name)
    chosen = options_by_family(names, options)
    goal, results = Goal(shift, target), []
    with progress_bar("sweep", options.get("progress"), len(names) * len(orders), "design") as bar:
        for name in names:
            for result in _results(goal, name, orders, chosen[name]):
                results.append(result)
                if result.status == "interrupted":
                    raise Interrupted(results)
                bar.update()
    return Sweep(results)


def checked_orders(orders: Iterable[Any], family: str) -> list[int]:
    """Return the orders, distinct and ascending."""
    lowest = FAMILIES[family].lowest_order
    checked = sorted({as_integer(order, f"order of {family!r}", lowest) for order in orders})
    if checked[-1] > MOST_ROUNDS:
        raise ValueError(f"order must be at most {MOST_ROUNDS}, got {checked[-1]}")
    return checked


def options_by_family(families: Sequence[str], given: dict[str, Any]) -> dict[str, Options]:
    """Hand each option to the families that take it. One that none takes is an error."""
    for name, value in given.items():
        if name not in OPTION_NAMES:
            raise TypeError(f"unknown option {name!r}; choose from {', '.join(OPTION_NAMES)}")
        takers = [key for key, family in FAMILIES.items() if name in family.options]
        if value is not None and not set(takers) & set(families):
            raise ValueError(
                f"option {name!r} does not apply to family {' or '.join(map(repr, families))}; "
                f"it is for {', '.join(takers)}"
            )
    chosen = {}
    for key in families:
        family = FAMILIES[key]
        options = Options(
            **{name: given[name] for name in family.options if given.get(name) is not None}
        )
        chosen[key] = replace(options, solver=canonical_solver(options.solver, family.solvers))
    return chosen


def _results(goal: Goal, name: str, orders: Sequence[int], options: Options) -> Iterator[Result]:
    """Design and score. A result's time runs from the end of the one before it."""
    family, started = FAMILIES[name], time.perf_counter()
    drafts = family.drafts(goal, () if family.recursive else orders, options)
    if family.recursive and orders:
        drafts = _unrolled(next(drafts), goal, orders)
    for draft in drafts:
        result = score(draft, goal, 0.0, options.tolerance)
        yield replace(result, time=time.perf_counter() - started)
        started = time.perf_counter()


def _unrolled(draft: Draft, goal: Goal, orders: Sequence[int]) -> Iterator[Draft]:
    """An ARMA filter stopped after each number of rounds."""
    recursion = draft.filter
    assert isinstance(recursion, ARMAFilter)
    details = {**draft.details, "rate": recursion.rate}
    draft = replace(draft, details=details, modal_response=None, nse=None, bound=None)
    if goal.shift.nodes <= DENSE_LIMIT:
        yield from (replace(draft, filter=recursion.unrolled(order)) for order in orders)
        return
    # Without a dense target, the bound is a by-product of the cheapest local design.
    view = LocalGoal(goal, orders[-1])
    for order, local in zip(orders, FAMILIES["fir"].drafts(goal, orders, Options()), strict=True):
        stopped = recursion.unrolled(order)
        nse = view.score(stopped)[0]
        yield replace(
            draft, filter=stopped, nse=nse, bound=local.bound, estimated=True, notes=view.notes
        )
