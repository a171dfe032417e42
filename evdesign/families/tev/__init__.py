"""``tev``: design the diffusion and the read-out together. This module picks the route.

`dense` searches on small graphs, and `local` on large ones. `rank_one` needs no search for an
exact filter. `limits` says what fits where.
"""

from collections.abc import Iterator, Sequence

from evdesign.families.tev import dense
from evdesign.families.tev.limits import check_options, is_local
from evdesign.families.tev.local import design_local
from evdesign.families.tev.rank_one import design_rank_one, relayable
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.scoring import Draft


def design_tev_many(
    goals: Sequence[Goal], orders: Sequence[int], options: Options
) -> Iterator[list[Draft]]:
    """For each order, one draft for each goal, all on one diffusion."""
    goal = goals[0]
    check_options(goal, options)
    if len(goals) == 1 and (target := relayable(goal, options)):
        return ([draft] for draft in design_rank_one(goal, target, orders, options))
    design = design_local if is_local(goal, options) else dense.design_tev_many
    return design(goals, orders, options)
