"""The Parameters of a worst-case problem, and the numbers that follow from them."""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from evdesign._base.checks import as_array
from evdesign.fitting.corridor import Corridor, block_norm, corridor_of, is_symmetric, spec_of
from evdesign.fitting.goal import Goal
from evdesign.fitting.options import Options
from evdesign.formulations.base import DesignProblem
from evdesign.formulations.blocks import Block, blocks_of
from evdesign.result import Result
from evdesign.shift import Shift
from evdesign.targets import Bands, bands


class BandedProblem(DesignProblem):
    """A design whose error is measured in blocks of signals: the bands, or one block of all."""

    def __init__(self, shift: Shift, options: Options) -> None:
        super().__init__(shift, options)
        self._spec: Bands | None = None
        self._solved_ripples: tuple[float, ...] | None = None
        self._layout: list[Block] | None = None
        self._by_frequency = False

    @property
    def ripples(self) -> cp.Parameter:
        """The error allowed in each band."""
        if self._spec is None:
            raise AttributeError("the problem has no ripples: call set with targets.bands first")
        if ("ripples", False) not in self._parameters:
            allowed = np.array(self._spec.ripples)
            self._parameters["ripples", False] = cp.Parameter(
                allowed.shape, name="ripples", pos=True, value=allowed
            )
        return self._parameters["ripples", False]

    def result(self) -> Result:
        """Return the filter that the Variables' present values make, measured on `target`."""
        if self._solved and self._spec and self._solved_ripples != self._present_spec().ripples:
            self._solved = None
        return super().result()

    def _set_target(self, goal: Goal | None, l1: float | None, keeps_target: bool = False) -> None:
        """A response is a linear programme too, if nobody can assign another target later."""
        if goal is not None:
            spec = spec_of(goal)
            by_frequency = self._is_by_frequency(goal) and (keeps_target or spec is not None)
            edges = spec and spec.edges, by_frequency
            if edges != (self._spec and self._spec.edges, self._by_frequency):
                layout = blocks_of(self.shift, spec, by_frequency)
                self._models, self._layout, self._by_frequency = {}, layout, by_frequency
                self._parameters.pop(("ripples", False), None)
            self._spec = spec
            if spec is not None:
                self.ripples.value = np.array(spec.ripples)
        self._set(goal, l1=l1)

    def _is_by_frequency(self, goal: Goal) -> bool:
        return self.family == "fir" and goal.response is not None and is_symmetric(self.shift)

    @property
    def _blocks(self) -> list[Block]:
        return self._layout or blocks_of(self.shift, None, False)

    def _reduce(self) -> dict[str, Any]:
        target, gains = self._goal.matrix, np.zeros(len(self._spec.edges) if self._spec else 1)
        data: dict[str, Any] = {}
        for index, block in enumerate(self._blocks):
            if block.band is not None:
                data[f"target {index}"] = block.wanted(target)
                gains[block.band] = block_norm(target @ block.modes)
        return data | {"gains": gains}

    def _present_spec(self) -> Bands:
        """The bands with the ripples and the gains that the Parameters hold now."""
        assert self._spec is not None
        given = spec_of(self._goal)
        gains = self._data["gains"] if given is None else given.gains
        return bands(self._spec.edges, gains, as_array(self.ripples.value, "ripples"))

    def _number(self, name: str, band: int = 0) -> cp.Expression:
        return self._computed(partial(self._figure, name, band), f"{name} {band}", ())

    def _figure(self, name: str, band: int = 0) -> float:
        """The cap, a band's share of the largest ripple, or 1 over that ripple."""
        if self._spec is None:
            return 1.0
        spec = self._present_spec()
        largest = max(spec.ripples)
        return {"cap": spec.cap, "share": spec.ripples[band] / largest, "scale": 1 / largest}[name]

    def _units(self) -> tuple[float, float]:
        gain = float(self._data["gains"].max())
        return gain, gain if self._spec is None else 1.0

    def _corridor(self) -> Corridor:
        return corridor_of(self._goal, self._spec and self._present_spec())

    def _unit_of_ratio(self) -> float:
        """The largest ripple, or the norm of a target that has no bands."""
        return 1 / self._figure("scale") if self._spec else float(self._data["gains"][0])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self._spec is not None:
            self.ripples.value = state["_parameters"]["ripples", False]
