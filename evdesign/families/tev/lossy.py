"""The search for a ``tev`` filter on lossy links: how many steps, and how often each is sent.

Short runs race for the number of steps. In each, the counts start as fractions and follow the
weights, since whole counts would stay where they began: weights adapt to the counts they have.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from evdesign._base.progress import Deadline
from evdesign._base.types import Array
from evdesign.families.tev.perfect import OnPerfectLinks
from evdesign.families.tev.tapped import TappedTask
from evdesign.families.tev.weights import Tapped, even_split
from evdesign.filters.base import energy
from evdesign.fitting.rows import Cost
from evdesign.solvers.cascade import Cascade
from evdesign.solvers.expectation import ExpectedError, WithWeightTerms
from evdesign.solvers.links import LossyLinks
from evdesign.solvers.search import Search, step_budget, until

_DECAY = 3.0
# A link that was measured as perfect may not stay so: see `LossyLinks`.
_DOUBT = 0.003
_DEARER = 2  # how many times the work of a step on perfect links
_STAGES = 6
_PARTS_OF_A_ROUND = 8
_SHORTEST_HEAT, _LONGEST_HEAT = 60, 180
_STRIDES = (1.4, 1.15)
_SEMIFINALISTS = 3
_HEAT_PATIENCE, _LEAST_GAIN = 25, 5e-3
# Where the losses cause less than this share of the error, the design for perfect links helps.
_MINOR_SHARE = 0.1

Steps = Iterator[tuple[Tapped | None, float]]


@dataclass(eq=False)
class _Run:
    """Where one start has got to: the mean weights, and the count of each step."""

    means: Array
    repeats: Array
    error: float = math.inf


class OnLossyLinks:
    """Leads a `Search`, whose points are then `Tapped` weights with their repeats."""

    def __init__(self, task: TappedTask) -> None:
        self._task, self._random = task, np.random.default_rng(task.options.seed)
        self._given = LossyLinks(task.shift.support, task.options.loss, [])
        self._links = LossyLinks(task.shift.support, task.options.loss, [], _DOUBT)
        self._decay = 0.0 if task.options.ridge else _DECAY
        inputs, ones = task.exact_inputs, np.ones(task.shift.nodes)
        outside = ones - inputs @ np.linalg.lstsq(inputs, ones)[0] if inputs.size else ones
        self._keeps_constants = energy(outside) < 1e-20 * len(ones)

    def optimise(
        self, search: Search, order: int, warm: Tapped | None = None, rival: Tapped | None = None
    ) -> None:
        """Race fresh starts. The winner then shares the steps with the starts that are known.

        The `rival` is not among them, since the recursions take no memory terms.
        """
        task, fixed = self._task, self._task.options.repeats_for(order)
        steps = len(fixed) if fixed else self._first_guess(order)
        heat = int(
            np.clip(
                step_budget(_DEARER * task.work(steps), None) / 10, _SHORTEST_HEAT, _LONGEST_HEAT
            )
        )
        finalists: list[_Run] = []

        def heats() -> Steps:
            if warm is not None and not warm.memory.any():
                finalists.append(self._resumed(warm, order, fixed))
                yield from self._advance(search, finalists[-1], order, heat)
            if fixed:
                winner = self._entered(task.lengthen(task.blank(), steps, self._random), fixed)
                yield from self._advance(search, winner, order, heat)
            else:
                winner = yield from self._race(search, order, steps, heat)
            finalists.append(winner)
            if self._losses_are_minor(winner, order):
                finalists.append(self._from_perfect_links(search, winner))
                yield from self._advance(search, finalists[-1], order, heat)

        search.follow(heats(), math.inf, least_gain=-math.inf)
        for place, run in enumerate(sorted(finalists, key=_by_error)):
            if not search.may_go_on:
                break
            limit, left = task.options.time_limit, len(finalists) - place
            turn = Deadline(search.deadline.remaining / left if limit and left > 1 else None)
            budget = step_budget(_DEARER * task.work(len(run.repeats)), limit) / len(finalists)
            search.follow(
                until(turn, self._advance(search, run, order)), len(search.history) + budget
            )

    def adaptation(self, search: Search, start: Tapped) -> Steps:
        """Steps that move the diffusion alone."""
        run = _Run(self._links.sent(start.counts).means(start.point), np.array(start.counts))
        return self._advance(search, run, sum(start.counts), hold_readout=True)

    def lengthened(self, tapped: Tapped, order: int) -> Tapped:
        """A filter of a higher order that is no worse: more copies, and the same means."""
        counts = tapped.counts
        repeats = self._task.options.repeats_for(order) or counts + (1,) * (order - sum(counts))
        longer = self._task.lengthen(tapped, len(repeats))
        if longer.counts != repeats:
            means = self._given.sent(longer.counts).means(longer.point)
            longer = longer._replace(point=self._given.sent(repeats).weights(means))
        return self._task.made_exact(longer._replace(repeats=repeats))

    def levelled(self, tapped: Tapped) -> Tapped:
        """The same filter, with messages of the input's power on average over the nodes.

        A node stands in for a lost message with its own value, so all must share one scale.
        """
        error = self._expected(tapped.counts, sum(tapped.counts))
        levels = error.message_levels(error.links.means(tapped.point))
        return self._task.rescaled(tapped, np.outer(levels, np.ones(self._task.shift.nodes)))

    def _first_guess(self, order: int) -> int:
        """The fewest steps that reach nearly all that this order can."""
        bounds = [sum(goal.bound(k) for goal in self._task.goals) for k in range(1, order + 1)]
        return 1 + int(np.argmax(np.array(bounds) <= 2 * bounds[-1]))

    def _race(
        self, search: Search, order: int, first: int, heat: int
    ) -> Generator[tuple[Tapped | None, float], None, _Run]:
        """Search the number of steps, in ever shorter strides. Then give the best few longer."""
        half_time = Deadline(search.deadline.remaining / 2)
        runs = {first: (yield from self._heat(search, order, first, heat))}
        for stride in _STRIDES:
            while not half_time.passed:
                best = min(runs.values(), key=_by_error)
                steps = len(best.repeats)
                more = min(max(round(steps * stride), steps + 1), order)
                fewer = max(min(round(steps / stride), steps - 1), 1)
                untried = [
                    each
                    for each in (more, fewer)
                    if each not in runs and self._task.floor(each) < best.error
                ]
                if not untried:
                    break
                runs[untried[0]] = yield from self._heat(search, order, untried[0], heat)
        ranked = sorted(runs.values(), key=_by_error)[:_SEMIFINALISTS]
        close = [run for run in ranked if run.error <= 2 * ranked[0].error]
        for run in close if len(close) > 1 and not half_time.passed else ():
            self._share_rounds(run, order)
            yield from self._advance(search, run, order, 2 * heat)
        return min(close, key=_by_error)

    def _heat(
        self, search: Search, order: int, steps: int, heat: int
    ) -> Generator[tuple[Tapped | None, float], None, _Run]:
        """A short run from a fresh start, which also settles how often each step is sent."""
        start = self._task.lengthen(self._task.blank(), steps, self._random)
        run = self._entered(start, even_split(order, steps))
        stages = _STAGES if 1 < steps < order else 1
        for stage in range(stages):
            if stage:
                self._share_rounds(run, order, _PARTS_OF_A_ROUND if stage + 1 < stages else 1)
            yield from self._advance(search, run, order, heat // stages)
        return run

    def _entered(self, start: Tapped, repeats: tuple[int, ...]) -> _Run:
        links = self._links.sent(repeats)
        means = links.means(start.point)
        if self._keeps_constants:  # every message of a constant is then that constant
            sums = links.row_sums(means)
            means[:-1, 0, links.own] += 1 - sums[:-1, 0]
            means[-1][1:, links.own] += self._task.targets.sum(axis=2) - sums[:, 1:].sum(axis=0)
        return _Run(means, links.repeats)

    def _resumed(self, warm: Tapped, order: int, fixed: tuple[int, ...] | None) -> _Run:
        if fixed:
            return self._entered(self._task.lengthen(warm, len(fixed), self._random), fixed)
        run = self._entered(warm, warm.counts)
        if sum(warm.counts) != order:
            self._share_rounds(run, order)
        return run

    def _losses_are_minor(self, run: _Run, order: int) -> bool:
        if self._keeps_constants:  # a design for perfect links would not keep them in every run
            return False
        error = self._expected(run.repeats, order)
        slopes = error.slopes(run.means)
        return bool(np.vdot(slopes.by_odds, error.links.odds) < _MINOR_SHARE * slopes.cost)

    def _from_perfect_links(self, search: Search, like: _Run) -> _Run:
        steps, task = len(like.repeats), self._task
        half_time = Deadline(search.deadline.remaining / 2)
        inner = Search("tev, perfect links", half_time, task.options.progress, task.floor(steps))
        OnPerfectLinks(task).optimise(inner, steps)
        if inner.status == "interrupted":
            raise KeyboardInterrupt
        return _Run(inner.point.point * self._links.alive, like.repeats)

    def _share_rounds(self, run: _Run, order: int, parts: int = 1) -> None:
        by_odds = self._expected(run.repeats, order).slopes(run.means).by_odds
        run.repeats = self._links.best_repeats(by_odds, order, parts)

    def _expected(self, repeats: Array | tuple[int, ...], order: int) -> ExpectedError:
        task = self._task
        return ExpectedError(
            self._links.sent(repeats), task.within_reach(order), task.cost,
            keep_constants=self._keeps_constants, mapper=task.mapper,
        )  # fmt: skip

    def _advance(
        self, search: Search, run: _Run, order: int, count: int | None = None,
        hold_readout: bool = False,
    ) -> Steps:  # fmt: skip
        """Move a run on by at most `count` steps. Fractional repeats give no filter."""
        task, expected = self._task, self._expected(run.repeats, order)
        memory, inputs, agreement = np.zeros(len(run.repeats)), task.exact_inputs, None
        if inputs.shape[1] > self._keeps_constants:
            wanted, cost = task.targets @ inputs, Cost(colour=inputs)
            agreement = Cascade(task.shift.support, wanted, memory, cost, tapped=True)
        objective = WithWeightTerms(expected, task.cost.ridge, agreement, hold_readout)
        repeats, errors = tuple(map(int, run.repeats)), []
        for means, error in islice(search.descent(objective, run.means, self._decay), count):
            run.means, run.error = means, error
            errors.append(error)
            if sum(repeats) < order:
                yield None, math.inf
            else:
                yield Tapped(expected.links.weights(means), memory, repeats), error
            if (
                count
                and len(errors) > _HEAT_PATIENCE
                and error > (1 - _LEAST_GAIN) * errors[-_HEAT_PATIENCE]
            ):
                return


def _by_error(run: _Run) -> float:
    return run.error
