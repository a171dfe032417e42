"""The recursive families ``arma`` and ``ev-arma``."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from evdesign._base.checks import DENSE_LIMIT, check_dense_size
from evdesign.filters import ARMAFilter
from evdesign.filters.base import energy, probe_signals
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.scoring import Draft
from evdesign.formulations.classical_arma import ARMAProblem
from evdesign.formulations.prony import PronyProblem
from evdesign.solvers.ball import DEFAULT_DELTA, spectral_norm
from evdesign.solvers.classical_arma import ClassicalFit, classical_filter
from evdesign.spectral.kernels import Tikhonov

# A scaled shift has norm 1 only up to rounding, so a rate this close to 1 counts as 1.
_STABLE = 1 - 1e-12


def design_ev_arma(goal: Goal, orders: Sequence[int], options: Options) -> Iterator[Draft]:
    yield note_missed_tolerance(PronyProblem(goal.shift).draft(goal, options), goal, options)


def design_arma(goal: Goal, orders: Sequence[int], options: Options) -> Iterator[Draft]:
    """Use the exact recursion where the target has one that is allowed; otherwise fit one."""
    shift, fit = goal.shift, None
    weights: tuple[complex, complex] | None
    if goal.response is not None and isinstance(goal.response.function, Tikhonov):
        weights = -goal.response.function.mu, 1.0
    else:
        fit = _start_fit(goal)
        weights = fit.exact_weights()
    notes: tuple[str, ...] = ()
    if weights is not None:
        draft, objection = _closed_form(goal, weights[0], weights[1], options.delta)
        if draft is not None and not options.cone_solver:
            yield _with_modes(draft, goal)
            return
        if draft is None and options.delta is None:
            raise ValueError(
                f"{objection}. Use family 'ev-arma', or give delta for the best stable fit"
            )
        notes = (f"{objection}, so this is a fit",) if draft is None else ()
        if options.delta is None:
            options = replace(options, delta=min(spectral_norm(weights[0] * shift.matrix), _STABLE))
    if options.cone_solver:
        draft = ARMAProblem(shift).draft(goal, options)
    else:
        fit = fit or _start_fit(goal)
        delta = DEFAULT_DELTA if options.delta is None else options.delta
        draft = fit.draft(fit.free_pole, delta, options.refine, "direct", "optimal")
    yield note_missed_tolerance(_with_modes(replace(draft, notes=notes), goal), goal, options)


def note_missed_tolerance(draft: Draft, goal: Goal, options: Options) -> Draft:
    """The rounds count the way to the filter's own limit, which may itself miss the target."""
    if options.tolerance is None or goal.nse(draft.filter) <= options.tolerance:
        return draft
    note = f"the recursion converges to an NSE above the tolerance {options.tolerance:g}"
    return replace(draft, notes=(*draft.notes, note))


def _start_fit(goal: Goal) -> ClassicalFit:
    advice = "Only the closed form for targets.tikhonov has no limit; or use 'fir' or 'cev'."
    check_dense_size(goal.shift.nodes, "fitting an 'arma' filter", advice)
    return ClassicalFit(goal)


def _closed_form(
    goal: Goal, psi: complex, phi: complex, delta: float | None
) -> tuple[Draft | None, str]:
    """The recursion with these weights, or the reason why it is not allowed."""
    shift = goal.shift
    rate = norm = abs(psi) * spectral_norm(shift.matrix)
    if norm > _STABLE:  # on a directed graph it may yet converge, after growing for a while
        rate = abs(psi) * shift.radius
    if rate > _STABLE:
        return None, (
            "the exact recursion would diverge, as far as can be shown: "
            f"the bound {rate:.8g} on its rate is not below 1"
        )
    if delta is not None and norm > delta:
        return None, f"the exact recursion has norm {norm:.6g}, above delta"
    fitted = classical_filter(shift, psi, phi, rate)
    draft = Draft(fitted, np.array([psi, phi]), "closed form")
    if shift.nodes > DENSE_LIMIT:
        note = "the NSE is a bound from the residual of (I − ψS)y = φx for random signals x"
        draft = replace(draft, nse=_limit_error(fitted), bound=0.0, estimated=True, notes=(note,))
    return draft, ""


def _limit_error(fitted: ARMAFilter) -> float:
    signals = probe_signals(fitted.nodes)[:, :4]
    output = fitted.apply(signals)
    residual = output - fitted.feedback @ output - fitted.feedforward @ signals
    return energy(residual) / (1 - fitted.rate) ** 2 / energy(output)


def _with_modes(draft: Draft, goal: Goal) -> Draft:
    """Add the modal response, where scoring needs the frequencies anyway."""
    if goal.response is None or draft.estimated or not goal.shift.diagonalisable:
        return draft
    psi, phi = draft.weights
    return replace(draft, modal_response=phi / (1 - psi * goal.shift.frequencies))
