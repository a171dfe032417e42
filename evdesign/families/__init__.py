"""One designer for each family: it picks a formulation or a solver, and yields drafts."""

from collections.abc import Iterator, Sequence
from functools import partial
from importlib import import_module
from typing import Any

from evdesign.fitting.catalogue import FAMILIES, READOUT_FAMILIES
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.fitting.scoring import Draft
from evdesign.targets import Bands


def has_bands(goals: Sequence[Goal]) -> bool:
    return any(isinstance(goal.response, Bands) for goal in goals)


def is_worst_case(goals: Sequence[Goal], family: str, options: Options) -> bool:
    """Whether the design minimises the largest error, by the method that read-outs share."""
    return FAMILIES[family].has_readout and (has_bands(goals) or options.norm == "spectral")


def drafts(
    goals: Sequence[Goal], family: str, orders: Sequence[int], options: Options
) -> Iterator[list[Draft]]:
    """For each of the ascending orders, one draft for each goal."""
    if is_worst_case(goals, family, options):
        return _designer("worst_case:design_worst_case")(family, goals, orders, options)
    if has_bands(goals):
        raise ValueError(
            f"family {family!r} cannot design to a band specification; "
            f"use {', '.join(READOUT_FAMILIES)}"
        )
    design = _designer(FAMILIES[family].designer, family)
    if FAMILIES[family].has_readout:
        return design(goals, orders, options)
    (goal,) = goals
    return ([draft] for draft in design(goal, orders, options))


def _designer(name: str, family: str | None = None) -> Any:
    module, function = name.split(":")
    design = getattr(import_module(f"{__name__}.{module}"), function)
    is_shared = sum(each.designer == name for each in FAMILIES.values()) > 1
    return partial(design, family) if is_shared else design
