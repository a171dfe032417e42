"""Read graphs, targets and signals from the files that other tools write."""

from evdesign.io._graphs import read_delivery, read_graph
from evdesign.io._signals import SignalTable, read_signals, write_signals
from evdesign.io._targets import read_matrix, read_response, read_target

__all__ = [
    "SignalTable",
    "read_delivery",
    "read_graph",
    "read_matrix",
    "read_response",
    "read_signals",
    "read_target",
    "write_signals",
]
