"""Cut a filter into one table for each node."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from evdesign._base.types import Array
from evdesign.deploy._links import Links
from evdesign.deploy._schedule import AnyFilter, ARMASchedule, schedule_of, settling_rounds
from evdesign.filters import ARMAFilter, FilterBank
from evdesign.filters.diffusion import map_distinct

EXPORT_VERSION = 1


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
        self.dtype = filter.dtype
        self.facts: dict[str, Any] = {
            "format": "evdesign-nodes",
            "version": EXPORT_VERSION,
            "family": filter.family,
            "complex": filter.dtype.kind == "c",
        }
        if isinstance(filter, ARMAFilter):
            rounds = settling_rounds(filter)
            self.facts |= {"kind": "arma", "outputs": 1, "rounds": rounds, "rate": filter.rate}
        elif isinstance(filter, FilterBank):
            self.facts |= {"kind": "bank", "outputs": len(filter), "rounds": filter.order}
        else:
            self.facts |= {"kind": "fir", "outputs": 1, "rounds": filter.order}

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
                rounds = len(schedule.diffusion)
                weights = {
                    "diffusion": rows[:rounds],
                    "memory": schedule.memory.astype(self.dtype),
                    "readout": rows[rounds:].reshape(len(schedule.readouts), rounds, rows.shape[1]),
                    "taps": schedule.taps[:, :, node].astype(self.dtype),
                }
            yield NodeTable(node, label, links.senders[slots][1:], weights)


def label_bytes(label: str) -> bytes:
    """UTF-8, with room for the lone surrogates that a Python string may hold."""
    return label.encode("utf-8", "surrogatepass")
