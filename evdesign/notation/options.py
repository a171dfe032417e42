"""Design options whose written form is not their value: files, counts and solver settings."""

import os
import tomllib
from collections.abc import Callable, Mapping
from typing import Any

from evdesign import io
from evdesign.graph import Graph
from evdesign.notation.specs import keywords_of, load_matrix

Settings = Mapping[str, Any]


def option_value(name: str, written: Any, graph: Graph, settings: Settings) -> Any:
    """The value that `evdesign.design` takes for an option of a flag or a problem file."""
    if name not in _READERS or not isinstance(written, str | os.PathLike):
        return written
    return _READERS[name](written, graph, settings)


def names_a_file(name: str, written: Any) -> bool:
    """Whether this option's text is a path. Write ``./constant`` for a file so called."""
    if name == "loss":
        return _number(written) is None
    return name == "covariance" or (name == "exact_on" and written != "constant")


def _loss(written: Any, graph: Graph, settings: Settings) -> Any:
    if not names_a_file("loss", written):
        return _number(written)
    if not os.path.exists(written):
        raise ValueError(f"loss must be a chance such as 0.1, or a file; got {str(written)!r}")
    return load_matrix(written, graph, settings)


def _exact_on(written: Any, graph: Graph, settings: Settings) -> Any:
    if not names_a_file("exact_on", written):
        return written
    if not os.path.exists(written):
        raise ValueError(f"exact_on must be constant, or a file of signals; got {str(written)!r}")
    return io.read_signals(written, graph.labels, **keywords_of(io.read_signals, settings)).values


def _repeats(written: str, *_: Any) -> int | list[int]:
    try:
        counts = list(map(int, written.split(",")))
    except ValueError:
        raise ValueError(f"cannot understand the repeats {written!r}; write 2 or 3,2,1") from None
    return counts[0] if len(counts) == 1 else counts


def _solver_options(written: str, *_: Any) -> dict[str, Any]:
    pairs = [item.partition("=") for item in written.split(",")]
    if not all(key.strip() and value.strip() for key, _, value in pairs):
        raise ValueError(
            f"cannot understand the solver options {written!r}; write verbose=true,max_iters=500"
        )
    return {key.strip(): _literal(value.strip()) for key, _, value in pairs}


def _literal(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text.lower()}")["value"]
    except tomllib.TOMLDecodeError:
        return text if _number(text) is None else _number(text)


def _number(written: Any) -> float | None:
    try:
        return float(written)
    except (TypeError, ValueError):
        return None


_READERS: dict[str, Callable[[Any, Graph, Settings], Any]] = {
    "covariance": load_matrix,
    "loss": _loss,
    "exact_on": _exact_on,
    "repeats": _repeats,
    "solver_options": _solver_options,
}
