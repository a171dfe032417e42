"""The worst-case designs that need CVXPY: with the user's terms, or a solver of their choice."""

from collections.abc import Sequence
from dataclasses import replace

from evdesign._base.progress import Deadline
from evdesign.families.worst_case.readout import in_turn
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.scoring import Draft
from evdesign.formulations.worst_case import worst_case_problem

_MOST_SEARCHED = {"fir": 100, "nv": 50, "cev": 25}


class ConeDesigner:
    """Solve one CVXPY problem for each order and goal."""

    def __init__(self, family: str, goals: Sequence[Goal], options: Options) -> None:
        self._family, self._goals, self._options = family, goals, options
        self.most_order = _MOST_SEARCHED[family]

    def drafts(self, order: int, deadline: Deadline, settle: bool = False) -> list[Draft]:
        problem = worst_case_problem(self._family, self._goals[0].shift, order, self._options)

        def draft(index: int, share: Deadline) -> Draft:
            limit = self._options.time_limit and max(share.remaining, 1e-3)
            return problem.draft(self._goals[index], replace(self._options, time_limit=limit))

        return in_turn(draft, len(self._goals), deadline)
