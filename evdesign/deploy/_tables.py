"""Cut a filter into one table for each node."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from evdesign._base.types import Array
from evdesign.deploy._links import Links
from evdesign.deploy._schedule import AnyFilter, ARMASchedule, schedule_of, settling_rounds
from evdesign.filters import ARMAFilter, FilterBank
from evdesign.filters.diffusion import map_distinct

# A reader of version 1 would send each step once, so only repeats raise the version.
PLAIN_VERSION, REPEATS_VERSION = 1, 2


class NodeTable(NamedTuple):
    """What one node needs. A row of weights has the node's own first, then those of `hears`."""

    node: int
    label: str
    hears: Array
    weights: dict[str, Array]


class Tables:
    """The tables of all nodes, and the facts that they have in common."""

    def __init__(self, filter: AnyFilter) -> None:
        self.schedule = schedule = schedule_of(filter)
        self.links = Links(schedule.matrices, filter.nodes)
        self.labels = filter.labels or tuple(map(str, range(filter.nodes)))
        self.float32_note = filter.float32_note
        self.centring = None if filter.mean is None else filter.centring()
        self.dtype = np.result_type(filter.dtype, *self.centring or ())
        self.facts: dict[str, Any] = {
            "format": "evdesign-nodes",
            "version": PLAIN_VERSION,
            "family": filter.family,
            "complex": self.dtype.kind == "c",
        }
        if isinstance(filter, ARMAFilter):
            rounds = settling_rounds(filter)
            self.facts |= {"kind": "arma", "outputs": 1, "rounds": rounds, "rate": filter.rate}
            return
        kind, outputs = ("bank", len(filter)) if isinstance(filter, FilterBank) else ("fir", 1)
        self.facts |= {"kind": kind, "outputs": outputs, "rounds": filter.order}
        if filter.order > len(filter.repeats):
            self.facts |= {"version": REPEATS_VERSION, "repeats": filter.repeats}

    def __iter__(self) -> Iterator[NodeTable]:
        links, schedule = self.links, self.schedule
        by_slot = np.array(map_distinct(links.weights, schedule.matrices), self.dtype)
        by_slot = by_slot.reshape(len(schedule.matrices), len(links))
        for node, label in enumerate(self.labels):
            slots = slice(links.starts[node], links.starts[node + 1])
            rows = by_slot[:, slots]
            if isinstance(schedule, ARMASchedule):
                weights = {"feedforward": rows[0], "feedback": rows[1]}
            else:
                steps, recursion = len(schedule.repeats), schedule.recursion
                weights = {
                    "diffusion": rows[:steps],
                    "memory": recursion.diffusion.memory.astype(self.dtype),
                    "readout": rows[steps:].reshape(len(schedule.readouts), steps, rows.shape[1]),
                    "taps": np.array([taps[:, node] for taps in recursion.taps], self.dtype),
                }
            if self.centring is not None:
                weights["mean"] = np.array(self.centring.mean[node], self.dtype)
                weights["offsets"] = np.array(self.centring.offsets[..., node], self.dtype, ndmin=1)
            yield NodeTable(node, label, links.senders[slots][1:], weights)


def label_bytes(label: str) -> bytes:
    """UTF-8, with room for the lone surrogates that a Python string may hold."""
    return label.encode("utf-8", "surrogatepass")
