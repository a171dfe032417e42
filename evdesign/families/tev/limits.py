"""What ``tev`` can design at which size. All of it is checked before anything is allocated."""

from collections.abc import Sequence

import numpy as np

from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.starts import MOST_STATE_ENTRIES
from evdesign.solvers.patchwork import bytes_needed

DENSE_NODES = 1000
"""Up to this size the search holds N × N matrices, and takes every option."""

_MOST_BYTES = 16 * 2**30


def is_local(goal: Goal, options: Options) -> bool:
    """Whether a search runs on patches."""
    return goal.shift.nodes > DENSE_NODES or options.solver == "local"


def dense_options(options: Options) -> list[str]:
    """The names of the options in use that only the dense search has."""
    names = [name for name in ("l1", "refit", "noise") if getattr(options, name)]
    terms = ("covariance", "constraints", "penalty", "loss")
    names += [name for name in terms if getattr(options, name) is not None]
    return names + [f"solver {options.cone_solver!r}"] * bool(options.cone_solver)


def check_options(goal: Goal, options: Options) -> None:
    names = dense_options(options)
    if names and is_local(goal, options):
        nodes = goal.shift.nodes
        why = f"this graph has {nodes}" if nodes > DENSE_NODES else "solver 'local' forms none"
        raise ValueError(
            f"'tev' with {' and '.join(names)} needs dense N × N matrices, and is limited to "
            f"{DENSE_NODES} nodes; {why}. Leave that out, or try 'cev'"
        )


def memory_refusal(goals: Sequence[Goal], order: int) -> ValueError | None:
    """The reason why a search on patches would not fit in memory, if it would not."""
    shift = goals[0].shift
    operators = [goal.operator.dtype for goal in goals if goal.operator is not None]
    dtype = np.result_type(shift.matrix.dtype, *operators)
    needed = bytes_needed(shift.support, order, len(goals), dtype)
    if needed <= _MOST_BYTES:
        return None
    return ValueError(
        f"order {order} on {shift.nodes} nodes is too large for 'tev': it would take about "
        f"{needed / 2**30:.0f} GiB, and the limit is {_MOST_BYTES // 2**30}. Only a single target "
        "of rank one, without ridge or initial, needs no search. Use a lower order, or 'cev'"
    )


def can_search(goal: Goal, order: int, options: Options) -> bool:
    """Whether a search for this one goal fits in memory."""
    if is_local(goal, options):
        return memory_refusal([goal], order) is None
    return 2 * order * goal.shift.nodes**2 <= MOST_STATE_ENTRIES
