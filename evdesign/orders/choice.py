"""One design, at the order that the user gives or at the one that the request implies."""

from collections.abc import Sequence

from evdesign import families
from evdesign.fitting.catalogue import FAMILIES, checked_orders
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.orders.designs import scored
from evdesign.orders.lowest import lowest_order
from evdesign.result import Result


def chosen_design(
    goals: Sequence[Goal], family: str, order: int | None, options: Options
) -> list[Result]:
    """One result for each goal."""
    if FAMILIES[family].recursive:
        if order is not None:
            raise ValueError(
                f"order does not apply to family {family!r}, which iterates to convergence; "
                "use tolerance, or filter.apply(x, iterations)"
            )
        return next(scored(families.drafts(goals, family, (), options), goals, options))
    if order is None and isinstance(options.repeats, tuple):
        order = sum(options.repeats)
    orders = [] if order is None else checked_orders([order], family)
    if families.has_bands(goals):
        if options.tolerance is not None:
            raise ValueError("tolerance does not apply to a band specification, which has ripples")
        if order is None and FAMILIES[family].has_readout:
            from evdesign.orders.specification import lowest_meeting

            return lowest_meeting(goals, family, options, None)
    elif options.tolerance is not None and not isinstance(options.repeats, tuple):
        return [lowest_order(goals[0], family, options, order)]
    elif order is None:
        raise ValueError(
            f"family {family!r} needs an order" + " or a tolerance" * (len(goals) == 1)
        )
    elif options.tolerance is not None:
        raise ValueError("a count for each step fixes the order: with tolerance, give one count")
    return next(scored(families.drafts(goals, family, orders, options), goals, options))
