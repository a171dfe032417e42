"""Bring a pandas object into the order of the nodes. pandas itself is never imported."""

import inspect
import os
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from evdesign._base.checks import as_plain, is_pandas, some_of
from evdesign._base.types import Array

Labels = Sequence[str] | None

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def by_label(values: Any, labels: Labels, name: str, *, square: bool = False) -> Any:
    """Return a Series or DataFrame as an array in node order, and anything else as it is.

    With `square`, the columns are matched as well as the rows.
    """
    if not is_pandas(values):
        return values
    if not square or values.ndim == 1:
        return with_row_order(values, labels, name)[0]
    if labels is None:
        values = square_frame(values, name)[0]
    rows = node_order(values.index, labels, name)
    columns = rows
    if not values.columns.identical(values.index):
        columns = node_order(values.columns, labels, f"the columns of {name}")
        if (rows is None or columns is None) and (_moves(rows) or _moves(columns)):
            warn(f"only one axis of {name} is matched by label; the other is taken by position")
    return reordered(as_plain(values, name), rows, columns)


def with_row_order(values: Any, labels: Labels, name: str) -> tuple[Any, Array | None]:
    """Return `by_label` of the rows, and the permutation that undoes it, or None.

    For an output in node order, ``output[back]`` has the rows in the order of `values`.
    """
    if not is_pandas(values):
        return values, None
    if labels is not None and len(values) != len(labels) and values.shape[1:] == (len(labels),):
        raise ValueError(f"{name} has one column per node, but needs one row; pass its .T")
    rows = node_order(values.index, labels, name)
    return reordered(as_plain(values, name), rows), None if rows is None else np.argsort(rows)


def node_order(index: Any, labels: Labels, name: str) -> Array | None:
    """For each node, its place in a pandas index or a list of labels. None means by position."""
    if labels is None or index is None or _is_default(index):
        return None
    given, known = _as_text(index, labels), set(labels)
    place = {label: number for number, label in enumerate(given)}
    if len(given) == len(known) and place.keys() == known:
        return np.array([place[label] for label in labels])
    if list(index) == list(range(len(given))):  # a default index that pandas has spelt out
        return None
    if known.isdisjoint(given):
        warn(
            f"no label of {name} ({some_of(given)}) names a node ({some_of(labels)}), "
            "so it is taken by position"
        )
        return None
    faults = {
        "not in the graph": [label for label in place if label not in known],
        "missing": [label for label in labels if label not in place],
        "repeated": [label for label, count in Counter(given).items() if count > 1],
    }
    found = "; ".join(f"{fault}: {some_of(odd)}" for fault, odd in faults.items() if odd)
    raise ValueError(f"the labels of {name} match the nodes only in part; {found}")


def reordered(array: Array, rows: Array | None, columns: Array | None = None) -> Array:
    """The array with its rows and columns in the orders that `node_order` gave."""
    array = array if rows is None else array[rows]
    return array if columns is None else array[:, columns]


def row_labels(values: Any) -> tuple[Any, ...] | None:
    """The index of a pandas object, unless it is the default one."""
    return tuple(values.index) if is_pandas(values) and not _is_default(values.index) else None


def square_frame(values: Any, name: str) -> tuple[Any, tuple[Any, ...] | None]:
    """Put the columns of a DataFrame in the order of its rows. Also return the labels."""
    if not is_pandas(values) or values.ndim == 1:
        return values, row_labels(values)
    own, rows = row_labels(values), [str(label) for label in values.index]
    columns = _as_text(values.columns, rows)
    if set(columns) != set(rows):  # if they are the same, even a default index means labels
        if own is None:
            return values, None if _is_default(values.columns) else tuple(values.columns)
        columns = values.columns
    order = node_order(columns, rows, f"the columns of {name}")
    return values if order is None else values.iloc[:, order], own


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _is_default(index: Any) -> bool:
    return getattr(index, "start", None) == 0 and index.step == 1


def _moves(order: Array | None) -> bool:
    return order is not None and bool((np.diff(order) < 0).any())


def _as_text(index: Any, labels: Sequence[str]) -> list[str]:
    """Spell an index as the nodes are spelt: pandas reads the label "007" as the number 7."""
    given, known = list(index), set(labels)
    if known.issuperset(text := [str(label) for label in given]):
        return text
    spelling: dict[Any, str] = {}
    for label in labels:
        with suppress(ValueError):
            spelling[int(label) if label.isdecimal() else float(label)] = label
    return [
        name if name in known else spelling.get(label, name)
        for label, name in zip(given, text, strict=True)
    ]
