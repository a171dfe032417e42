"""The worst-case read-out of a fixed diffusion, by the structured solver."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from evdesign._base.progress import Deadline
from evdesign.filters.diffusion import Diffusion
from evdesign.fitting.basis import choose_basis
from evdesign.fitting.corridor import WITHIN_CAP, Corridor, corridor_of
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.readout import readout_filter
from evdesign.fitting.ripples import measured
from evdesign.fitting.rows import state_count
from evdesign.fitting.scoring import Draft
from evdesign.solvers.minimax import Progress, solve_readout
from evdesign.solvers.search import Search
from evdesign.solvers.spans import affordable_order, check_span_size
from evdesign.targets import Bands

_MOST_SEARCHED = 200


class ReadoutDesigner:
    """``nv`` and ``cev``, and ``fir`` where the frequencies alone do not give its error."""

    def __init__(self, family: str, goals: Sequence[Goal], options: Options) -> None:
        self._family, self._goals, self._options = family, goals, options
        self._shift = goals[0].shift
        # With as many states as nodes, further states add nothing.
        most = min(affordable_order(self._shift, family), self._shift.nodes, _MOST_SEARCHED)
        self.most_order = max(most, 1)

    @cached_property
    def corridors(self) -> list[Corridor]:
        return list(map(corridor_of, self._goals))

    def drafts(self, order: int, deadline: Deadline, settle: bool = False) -> list[Draft]:
        check_span_size(self._shift, self._family, order)
        basis = choose_basis(self._shift, state_count(self._family, order) - 1)
        drafts = self.read_out(basis.diffusion(self._shift.matrix), order, deadline, settle)
        return [replace(draft, to_powers=basis.to_powers()) for draft in drafts]

    def read_out(
        self, diffusion: Diffusion, order: int, deadline: Deadline, settle: bool
    ) -> list[Draft]:
        """The best weights for reading every state of `diffusion`."""
        shift, family = self._shift, self._family

        def draft(index: int, share: Deadline) -> Draft:
            goal, corridor = self._goals[index], self.corridors[index]
            search = Search(f"{family}, order {order}", share, self._options.progress)
            found = solve_readout(shift, family, diffusion, corridor, search, settle)
            return stored(goal, corridor, family, diffusion, found, "direct")

        return in_turn(draft, len(self._goals), deadline)


def in_turn(
    design: Callable[[int, Deadline], Draft], count: int, deadline: Deadline
) -> list[Draft]:
    """Give each of `count` designs its share of the time. After Ctrl-C, the rest get none."""
    drafts: list[Draft] = []
    interrupted = False
    for index in range(count):
        share = 0 if interrupted else deadline.remaining / (count - index)
        drafts.append(design(index, Deadline(share)))
        interrupted |= drafts[-1].status == "interrupted"
    return [replace(draft, status="interrupted") for draft in drafts] if interrupted else drafts


def stored(
    goal: Goal, corridor: Corridor, family: str, diffusion: Diffusion, found: Progress, solver: str
) -> Draft:
    """Build and measure the filter with the read-out weights that were found."""
    draft = measured(unmeasured(goal, family, diffusion, found, solver), corridor, found.bound)
    excess = 0 if corridor.spec is None else draft.details["gap_gain"] / corridor.spec.cap
    if excess <= 1:
        return draft
    # The rounding of large weights has taken it past the cap, and may do as much again.
    found = replace(found, point=found.point * WITHIN_CAP / excess**2)
    return measured(unmeasured(goal, family, diffusion, found, solver), corridor, found.bound)


def unmeasured(
    goal: Goal, family: str, diffusion: Diffusion, found: Progress, solver: str
) -> Draft:
    """The history is of the worst ratio for bands, and otherwise of its square, as an NSE is."""
    power = 1 if isinstance(goal.response, Bands) else 2
    fitted = readout_filter(goal.shift, family, diffusion, found.point)
    history = tuple(float(ratio) ** power for ratio in found.history)
    return Draft(fitted, found.point, solver, found.status, history)
