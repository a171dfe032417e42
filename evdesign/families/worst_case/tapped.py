"""The worst-case ``tev`` filter: a search over all weights, which must beat ``cev``."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from evdesign._base.progress import Deadline
from evdesign._base.threads import single_threaded_blas
from evdesign._base.types import Array
from evdesign.families.tev.dense import design_tev_many
from evdesign.families.tev.weights import Tapped, TappedWeights
from evdesign.families.worst_case.readout import ReadoutDesigner, stored
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.ripples import ratio_bound, worst_ratio
from evdesign.fitting.scoring import Draft
from evdesign.fitting.starts import check_search_size
from evdesign.solvers.minimax import SETTLED, Progress, solve_minimax
from evdesign.solvers.search import Search, step_budget, workers
from evdesign.solvers.spans import Spans, check_span_size
from evdesign.solvers.tapped_minimax import NEAR_BOUND, WorstCascade

# How hard the optimiser holds the weights near 1: see `Shrunk`.
_DECAY = 3.0
_LOCALITY_ROUNDS = 10
_MOST_SEARCHED = 64
# The convex read-out may buy a small gain with huge weights. It must gain this power of them.
_WEIGHT_POWER = 0.1
# The convex read-out is not worth trying on a filter that misses by more than this.
_WITHIN_REACH = 1.5
_FIRST_READOUT = 1e-6  # the optimiser cannot measure a filter of zeros
_MOST_LOCALITY_ENTRIES = 2**24
_CUT_SHORT = ("interrupted", "time limit")
_ENDINGS = (*_CUT_SHORT, "exact", "at the bound")


class _Found(NamedTuple):
    """Weights as `Cascade` takes them. `source` names the filter that they copy, if any."""

    progress: Progress
    memory: Array
    source: str | None = None

    @property
    def tapped(self) -> Tapped:
        return Tapped(self.progress.point, self.memory)

    def ending(self, status: str) -> "_Found":
        return self._replace(progress=replace(self.progress, status=status))


class TappedDesigner:
    """Optimise the worst ratio over all goals, whose filters share their diffusion."""

    def __init__(self, goals: Sequence[Goal], options: Options) -> None:
        self._goals, self._options, self._shift = goals, options, goals[0].shift
        self._cev = ReadoutDesigner("cev", goals, options)
        check_span_size(self._shift, "cev", 1)
        self._corridors = self._cev.corridors
        self._specified = all(corridor.spec for corridor in self._corridors)
        units = np.array([np.linalg.norm(goal.matrix, 2) for goal in goals])
        dtype = np.result_type(*{goal.dtype for goal in goals})
        self._weights = TappedWeights(self._shift, units, dtype)
        self._earlier: _Found | None = None
        self.most_order = min(self._cev.most_order, _MOST_SEARCHED)

    def drafts(self, order: int, deadline: Deadline, settle: bool = False) -> list[Draft]:
        check_search_size("tev", self._shift.nodes, order, 1 + len(self._goals))
        check_span_size(self._shift, "cev", order)
        initial = self._options.initial
        given = None if initial is None else self._weights.read_start(initial, order)
        cev = self._cev.drafts(order, Deadline(deadline.remaining / 3), settle)
        best, bounds = self._found(cev, "the cev filter"), [0.0] * len(cev)
        if order == 1:  # there is no diffusion to design
            return self._stored(best._replace(source=None), list(map(ratio_bound, cev)))
        if self._earlier is not None and self._earlier.progress.ratio < best.progress.ratio:
            point, memory, _ = self._weights.lengthen(self._earlier.tapped, order)
            progress = replace(self._earlier.progress, point=point, status=best.progress.status)
            best = _Found(progress, memory, "the filter of the order before")
        if best.progress.status not in ("interrupted", "exact") and not _settles(best, settle):
            with Search("tev", deadline, False) as guard:  # Ctrl-C keeps the best complete filter
                bounds = self._locality_bounds(order, deadline, settle)
                if not (settle and max(bounds) > 1):
                    for best in self._improved(best, given, max(bounds), deadline, settle):  # noqa: B020
                        if best.progress.status in _ENDINGS or _settles(best, settle):
                            break
            best = best.ending(guard.stopped or best.progress.status)
        if not settle:
            self._earlier = best
        return self._stored(best.ending(SETTLED) if _settles(best, settle) else best, bounds)

    def _improved(
        self, rival: _Found, given: Tapped | None, bound: float, deadline: Deadline, settle: bool
    ) -> Iterator[_Found]:
        """Yield the best after a fresh search, one from the rival, and the convex read-out."""
        order = len(rival.memory)
        if rival.progress.ratio <= NEAR_BOUND * bound:
            yield rival.ending("at the bound")
            return
        own = self._search(self._start(order, given, deadline), _DECAY, bound, deadline, settle)
        best = _better(own, rival)
        yield best
        if best.source is not None:
            # As on a smooth target, where a fresh start is slow to reach what `cev` has at once.
            best = _better(self._search(rival.tapped, 0.0, bound, deadline, settle), rival)
            yield best
        if settle and best.progress.ratio > _WITHIN_REACH:
            return
        read = self._found(
            self._cev.read_out(self._weights.diffusion(best.tapped), order, deadline, settle)
        )
        meets = self._specified and read.progress.ratio <= 1 < best.progress.ratio
        if meets or _merit(read) < _merit(best):
            history = (*best.progress.history, read.progress.ratio)
            progress = replace(read.progress, status=best.progress.status, history=history)
            best = _Found(progress, read.memory)
        yield best.ending(read.progress.status) if read.progress.status in _CUT_SHORT else best

    def _start(self, order: int, given: Tapped | None, deadline: Deadline) -> Tapped:
        """The user's start, a lazy walk for bands, or else the design by least squares."""
        options = self._options
        if given is None and not self._specified:
            limit = options.time_limit and max(deadline.remaining / 3, 1e-6)
            plain = Options(seed=options.seed, time_limit=limit, progress=options.progress)
            drafts = next(design_tev_many(self._goals, [order], plain))
            if drafts[0].status == "interrupted":
                raise KeyboardInterrupt
            return self._weights.unpack([draft.filter for draft in drafts])
        random = np.random.default_rng(options.seed)
        point, memory, _ = self._weights.lengthen(given or self._weights.blank(), order, random)
        if not point[:, 1:].any():
            point[:, 1:] = _FIRST_READOUT
        return Tapped(point, memory)

    def _search(
        self, start: Tapped, decay: float, bound: float, deadline: Deadline, settle: bool
    ) -> _Found:
        shift, options = self._shift, self._options
        search = Search(f"tev, order {len(start.memory)}", deadline, options.progress)
        # A time limit lifts the budget, but not for the many orders that a search tries.
        steps = step_budget(start.point.size * shift.nodes, None if settle else options.time_limit)
        with workers(shift.nodes) as mapper:
            cascade = WorstCascade(
                shift.support, self._corridors, self._weights.units, start.memory, mapper
            )
            return _Found(
                cascade.solve(start.point, decay, search, steps, settle, bound), start.memory
            )

    def _locality_bounds(self, order: int, deadline: Deadline, settle: bool) -> list[float]:
        """For each goal, a ratio that no filter of `order` rounds can beat."""
        shift, within = self._shift, self._shift.hops <= order
        if within.all() or within.sum() * shift.nodes > _MOST_LOCALITY_ENTRIES:
            return [0.0] * len(self._goals)
        bounds, share = [], Deadline(deadline.remaining / 4)
        for corridor in self._corridors:
            if share.passed:
                bounds.append(0.0)
                continue
            search = Search(f"bound, order {order}", share, self._options.progress)
            with single_threaded_blas():
                spans = Spans.within_hops(shift, order, corridor.inputs)
                found = solve_minimax(spans, corridor, search, settle, _LOCALITY_ROUNDS)
            if found.status == "interrupted":
                raise KeyboardInterrupt
            bounds.append(found.bound)
        return bounds

    def _found(self, drafts: list[Draft], source: str | None = None) -> _Found:
        tapped = self._weights.unpack([draft.filter for draft in drafts])
        ratio = max(map(worst_ratio, drafts))
        progress = Progress(tapped.point, ratio, status=drafts[0].status, history=(ratio,))
        return _Found(progress, tapped.memory, source)

    def _stored(self, found: _Found, bounds: list[float]) -> list[Draft]:
        point, diffusion, drafts = found.progress.point, self._weights.diffusion(found.tapped), []
        note = f"the search did not improve on {found.source}, so these are its weights"
        for index, (goal, corridor) in enumerate(zip(self._goals, self._corridors, strict=True)):
            readout = point[:, 1 + index] * self._weights.units[index]
            own = replace(found.progress, point=readout, bound=bounds[index])
            draft = stored(goal, corridor, "tev", diffusion, own, "lbfgs")
            notes = (
                (*draft.notes, note)
                if found.source and own.status not in ("exact", "at the bound")
                else draft.notes
            )
            weights = np.concatenate([point[:-1, 0], draft.weights])
            drafts.append(replace(draft, weights=weights, notes=notes))
        return drafts


def _settles(found: _Found, settle: bool) -> bool:
    return settle and found.progress.ratio <= 1 and found.progress.status != "interrupted"


def _better(own: _Found, rival: _Found) -> _Found:
    """The lower ratio, with the status of the search that just ended."""
    return own if own.progress.ratio < rival.progress.ratio else rival.ending(own.progress.status)


def _merit(found: _Found) -> float:
    return found.progress.ratio * max(np.abs(found.progress.point).max(), 1) ** _WEIGHT_POWER
