"""A design problem, written with the options of the command line."""

import inspect
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Any

from evdesign import api, io
from evdesign._base.types import PathLike
from evdesign.comparison import Sweep
from evdesign.fitting.catalogue import FAMILIES
from evdesign.fitting.options import OPTION_NAMES
from evdesign.graph import Graph
from evdesign.notation import specs
from evdesign.notation.specs import load_graph
from evdesign.result import Result
from evdesign.shift import Shift

_WIENER = ("samples", "signal_covariance", "noise_variance")
_READERS = (io.read_graph, io.read_signals, io.read_target)
_PATHS = (
    "graph",
    "target",
    "positions",
    "samples",
    "signal_covariance",
    "covariance",
    "output",
    "plot",
)
_DEFAULT_FAMILIES = ("fir", "nv", "cev")

SETTINGS = frozenset(
    {*_PATHS, *_WIENER, *OPTION_NAMES, "shift", "scale", "family", "order", "families", "orders"}
    | {"scheduler"}
    | {name for reader in _READERS for name in inspect.getfullargspec(reader).kwonlyargs}
) - {"nodes"}


class Problem:
    """A graph, a target and design options. Each setting is named as its command-line flag.

    Examples
    --------
    >>> problem = Problem(graph="sensor:30", target="lowpass:0.25", order=3)
    >>> problem.design().nse < problem.design(family="fir").nse
    True
    """

    def __init__(self, **settings: Any) -> None:
        self._filed: dict[str, Any] = {}
        self._given = _checked(settings)

    @property
    def settings(self) -> dict[str, Any]:
        """A copy of all the settings."""
        return self._filed | self._given

    @cached_property
    def graph(self) -> Graph:
        return load_graph(self._needed("graph"), **specs.keywords_of(io.read_graph, self.settings))

    @cached_property
    def shift(self) -> Shift:
        kind = self.settings.get("shift", "laplacian")
        scale = self.settings.get("scale", kind != "matrix")
        if not isinstance(scale, bool):
            raise TypeError(f"scale must be true or false, got {scale!r}")
        return Shift.from_adjacency(self.graph, "adjacency" if kind == "matrix" else kind, scale)

    @cached_property
    def target(self) -> Any:
        spec = self._needed("target")
        for name in _WIENER:
            if name in self._given and spec != "wiener":
                raise ValueError(f"option {name!r} applies only to the target wiener")
        return specs.load_target(spec, self.graph, self.settings)

    def design(self, **overrides: Any) -> Result:
        """Design the problem's `family` at its `order` or `tolerance`."""
        given = self._given | _overrides(overrides)
        settings = self._filed | given
        family = settings.get("family", "cev")
        # The caller's way of choosing the order replaces the file's.
        recursive = family in FAMILIES and FAMILIES[family].recursive
        source = given if recursive or given.keys() & {"order", "tolerance"} else settings
        with self._options([family], given) as options:
            if not recursive:
                options["tolerance"] = source.get("tolerance")
            return api.design(self.shift, self.target, family, source.get("order"), **options)

    def sweep(self, **overrides: Any) -> Sweep:
        """Design the problem's `families` at its `orders`."""
        given = self._given | _overrides(overrides)
        settings = self._filed | given
        families = specs.parse_names(settings.get("families", _DEFAULT_FAMILIES))
        orders = specs.parse_orders(settings.get("orders", "1:10"))
        with self._options(families, given) as options:
            options["tolerance"] = given.get("tolerance")
            return api.sweep(self.shift, self.target, families, orders, **options)

    def __repr__(self) -> str:
        return f"Problem({', '.join(f'{key}={value!r}' for key, value in self.settings.items())})"

    def _needed(self, name: str) -> str | PathLike:
        if name not in self.settings:
            raise ValueError(f"no {name} is given: pass --{name}, or set it in the problem file")
        if not isinstance(self.settings[name], str | os.PathLike):
            raise TypeError(f"{name} must be a name or a path, got {self.settings[name]!r}")
        return self.settings[name]

    @contextmanager
    def _options(
        self, families: Sequence[str], given: Mapping[str, Any]
    ) -> Iterator[dict[str, Any]]:
        """The design options. The file's options for its other families are left out."""
        filed = specs.parse_names(self._filed.get("families", ()))
        others = _taken_by([self._filed.get("family", "cev"), *filed]) - _taken_by(families)
        settings = {key: value for key, value in self._filed.items() if key not in others}
        settings |= given
        options = {name: settings[name] for name in OPTION_NAMES if name in settings}
        if isinstance(options.get("covariance"), str | os.PathLike):
            options["covariance"] = specs.load_matrix(options["covariance"], self.graph, settings)
        if "scheduler" not in settings:
            yield options
            return
        try:
            from distributed import Client
        except ImportError:
            raise ValueError(
                'a scheduler needs Dask: run pip install ".[dask]" in the checkout'
            ) from None
        with Client(settings["scheduler"], set_as_default=False) as client:
            yield options | {"executor": client.get_executor(pure=False)}


def load_problem(path: PathLike, **overrides: Any) -> Problem:
    """Read a TOML problem file. Paths in it are relative to it; `overrides` replace its keys."""
    try:
        filed = _checked(tomllib.loads(Path(path).read_text(encoding="utf-8-sig")))
    except ValueError as error:
        raise ValueError(f"{path} is not a valid problem file: {error}") from None
    named = {"graph": specs.GRAPHS, "target": specs.TARGETS}
    for key in _PATHS:
        if isinstance(filed.get(key), str) and not specs.is_named(filed[key], named.get(key, ())):
            filed[key] = Path(path).parent / filed[key]
    problem = Problem(**overrides)
    problem._filed = filed
    return problem


def _taken_by(families: Sequence[str]) -> set[str]:
    return {name for key in families if key in FAMILIES for name in FAMILIES[key].options}


def _checked(settings: Mapping[str, Any]) -> dict[str, Any]:
    checked = {key.replace("-", "_"): value for key, value in settings.items() if value is not None}
    for key in checked:
        if key not in SETTINGS:
            hint = "".join(
                f"; did you mean {near!r}?" for near in get_close_matches(key, SETTINGS, 1)
            )
            raise ValueError(f"unknown setting {key!r}{hint}")
    return checked


def _overrides(settings: Mapping[str, Any]) -> dict[str, Any]:
    checked = _checked(settings)
    fixed = checked.keys() - {*OPTION_NAMES, "family", "order", "families", "orders", "scheduler"}
    if fixed:
        raise ValueError(f"{min(fixed)!r} makes another problem: pass it to load_problem")
    return checked
