"""Choose what to send over lossy links: the polynomial basis, and how often each step is sent.

On perfect links all bases give one filter. Under loss they do not: a Chebyshev recursion keeps
its states rough and carries every slip forward, while a lazy walk smooths both away but needs
larger weights. Each choice is judged by the expected error of its best read-out.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from evdesign._base.progress import Deadline
from evdesign._base.types import Array
from evdesign.filters.diffusion import Diffusion
from evdesign.fitting.basis import choose_basis, walk_basis
from evdesign.fitting.goal import Goal
from evdesign.fitting.lossy_rows import MOST_LOSSY_ENTRIES, check_lossy_size, lossy_entries
from evdesign.fitting.options import Options
from evdesign.fitting.repeats import Repeats, even_repeats, leading_repeats, nearby_repeats
from evdesign.fitting.rows import read_support, state_count
from evdesign.shift import Shift
from evdesign.solvers.readout import ReadoutSolver

_STRIDES = 2 ** (np.arange(-6, 4) / 3)
_MOMENTA = (0.0, 0.25, 0.5, 0.75)
_LAZY = 6, 0  # a stride of 1, and no momentum
# A better walk gains a few times at most, so repeats further behind than this are not pursued.
_HOPEFUL = 4.0
_LEAST_GAIN = 1e-3
# The multiplications that one order may spend beyond its first guesses: some seconds.
_BUDGET = 1e10
_BALANCED = (
    "the rows of the shift do not sum alike, so the filter diffuses with S − diag(S·1): "
    "that keeps a constant exact whatever is lost"
)


class Choice(NamedTuple):
    """`walk` indexes a stride and a momentum. None stands for the basis of a plain design."""

    repeats: Repeats
    walk: tuple[int, int] | None


class Rounds(NamedTuple):
    """A choice spelled out, with the fields that it adds to a draft."""

    diffusion: Diffusion
    repeats: Repeats
    to_powers: Array | None
    notes: tuple[str, ...]


class RoundsMenu:
    """The choices that some options leave on a shift. They do not depend on the target."""

    def __init__(self, family: str, shift: Shift, options: Options) -> None:
        self._family, self._shift, self._options = family, shift, options
        if options.loss is not None:
            check_lossy_size(shift, family, 1)
        self.is_lossy = options.loss is not None and bool(options.loss.any())
        self.may_walk = self.is_lossy and options.basis == "auto"
        self._balanced = _balanced(shift, options.exact_on) if self.is_lossy else None

    def first(self, order: int) -> Choice:
        """The choice to make without a target."""
        longest = next(filter(self.fits, even_repeats(order)), (order,))
        return Choice(self._options.repeats_for(order) or longest, _LAZY if self.may_walk else None)

    def fits(self, repeats: Repeats) -> bool:
        """Whether this many steps are within the size limit."""
        states = state_count(self._family, len(repeats))
        return (
            self._options.loss is None
            or lossy_entries(self._shift, self._family, states) <= MOST_LOSSY_ENTRIES
        )

    def rounds(self, choice: Choice) -> Rounds:
        degree = state_count(self._family, len(choice.repeats)) - 1
        # A single step sends only the input itself, so any shift keeps its constants.
        shift = (self._balanced if len(choice.repeats) > 1 else None) or self._shift
        if choice.walk is None:
            basis = choose_basis(shift, degree, self._options.basis)
        else:
            basis = walk_basis(shift, degree, _STRIDES[choice.walk[0]], _MOMENTA[choice.walk[1]])
        if shift is self._shift:
            return Rounds(basis.diffusion(shift.matrix), choice.repeats, basis.to_powers(), ())
        return Rounds(basis.diffusion(shift.matrix), choice.repeats, None, (_BALANCED,))


def _balanced(shift: Shift, exact_on: Array | None) -> Shift | None:
    """A shift whose rows sum to zero, if constants are to be exact and this one would spoil them.

    A lost message changes nothing only while all nodes send the same value.
    """
    if exact_on is None:
        return None
    ones, signals = np.ones(shift.nodes), exact_on / np.abs(exact_on).max(axis=0).clip(1e-300)
    if not np.allclose(signals @ np.linalg.lstsq(signals, ones)[0], 1, rtol=1e-9):
        return None
    sums = shift.matrix @ ones
    if np.abs(sums - sums[0]).max() <= 1e-13 * abs(shift.matrix).sum(axis=1).max():
        return None
    return Shift(shift.matrix - sparse.diags_array(sums))


class RoundsSearch:
    """A local search of the menu. It leaves out `l1` and the user's own terms.

    Attributes
    ----------
    menu : RoundsMenu
    timed_out : bool
        Whether `time_limit` cut the last search short.
    """

    def __init__(self, family: str, goals: Sequence[Goal], options: Options) -> None:
        self._options, self._shift = options, goals[0].shift
        self.menu = RoundsMenu(family, self._shift, options)
        self._solver = ReadoutSolver(family, goals, replace(options, l1=0.0, refit=False))
        self._errors: dict[Choice, float] = {}
        degrees = np.diff(read_support(self._shift.support, family).indptr).astype(float)
        self._work = self._shift.nodes * (2 * self._shift.support.nnz + (degrees**2).sum() / 8)
        self._spent, self._deadline, self.timed_out = 0.0, Deadline(None), False

    def error(self, choice: Choice) -> float:
        """The least objective on this choice, as the mean share of the targets' energies."""
        if choice not in self._errors:
            diffusion = self.menu.rounds(choice).diffusion
            objectives = self._solver.solve(diffusion, choice.repeats).objectives
            # Rounding may leave it below zero, where every choice would gain on every other.
            self._errors[choice] = max(float(np.mean(objectives / self._solver.energies)), 0.0)
            self._spent += self._work * len(choice.repeats) ** 2
        return self._errors[choice]

    def shortlist(self, order: int, earlier: Choice | None = None) -> list[Choice]:
        """The best choice found, and those that a design must not lose to, best first.

        These are the plain design's, and the `earlier` choice of a lower order with more steps.
        """
        fixed = self._options.repeats_for(order)
        first = self.menu.first(order)
        if not self.menu.is_lossy:
            return [first]
        self._errors, self._deadline = {}, Deadline(self._options.time_limit)
        rivals = [first._replace(walk=None)]
        if earlier is not None:
            longer = earlier.repeats + (1,) * (order - sum(earlier.repeats))
            if self.menu.fits(longer):
                rivals.append(Choice(fixed or longer, earlier.walk))
        # The even schedules are tried whatever they cost, as long as there is time.
        even = (Choice(each, first.walk) for each in ([] if fixed else even_repeats(order)))
        self._spent = -np.inf
        starts = list(dict.fromkeys([first, *self._affordable(even)]))
        best, self._spent = min(*starts, rivals[0], key=self.error), 0.0
        if not fixed:
            starts += self._affordable(Choice(each, first.walk) for each in leading_repeats(order))
        for start in sorted(starts, key=self.error):
            if self.error(start) < _HOPEFUL * self.error(best):
                best = min(best, self._descend(start, self._other_bases), key=self.error)
        if not fixed:
            best = self._descend(best, self._other_choices)
        return sorted(dict.fromkeys([best, *rivals]), key=self.error)

    def _affordable(self, choices: Iterable[Choice]) -> Iterator[Choice]:
        """Yield each choice once its error is known, while the budget and the time last."""
        for choice in choices:
            self.timed_out = self._deadline.passed
            if self._spent > _BUDGET or self.timed_out:
                return
            if self.menu.fits(choice.repeats):
                self.error(choice)
                yield choice

    def _descend(self, choice: Choice, others: Callable[[Choice], Iterable[Choice]]) -> Choice:
        for other in self._affordable(others(choice)):
            if self.error(other) < (1 - _LEAST_GAIN) * self.error(choice):
                return self._descend(other, others)
        return choice

    def _other_bases(self, choice: Choice) -> Iterator[Choice]:
        if choice.walk is None:
            return
        stride, momentum = choice.walk
        for longer, more in (1, 0), (-1, 0), (0, 1), (0, -1):
            if 0 <= stride + longer < len(_STRIDES) and 0 <= momentum + more < len(_MOMENTA):
                yield choice._replace(walk=(stride + longer, momentum + more))
        yield choice._replace(walk=None)

    def _other_choices(self, choice: Choice) -> Iterator[Choice]:
        yield from (choice._replace(repeats=each) for each in nearby_repeats(choice.repeats))
        yield from self._other_bases(choice)
