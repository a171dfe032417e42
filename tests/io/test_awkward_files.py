"""The files of inputs/, each of a kind that users have reported."""

from pathlib import Path

import networkx as nx
import pytest

from evdesign.io import read_graph, read_signals

INPUTS = Path(__file__).parent / "inputs"
pytestmark = pytest.mark.filterwarnings("error")


def arcs(graph):
    entries = graph.adjacency.todok().items()
    return {(graph.labels[source], graph.labels[target]): w for (target, source), w in entries}


def both_ways(*edges):
    weighted = [(str(a), str(b), *weight, 1)[:3] for a, b, *weight in edges]
    return {pair: w for a, b, w in weighted for pair in ((a, b), (b, a))}


FLOW = [("source", "sink"), ("source", "a"), ("a", "sink"), ("source", "b"), ("b", "sink")]
TOSSIM = {"comments": "noise", "ends": "2,3", "weight": "none"}
READ = [
    ("hash_labels.csv", {}, both_ways(("gw", "#1"), ("gw", "#3"), ("#1", "#2"), ("#2", "#3"))),
    ("flow.csv", {"header": False}, both_ways(*FLOW)),
    ("grid3x3.edgelist", {}, both_ways(*nx.grid_2d_graph(3, 3).edges)),
    ("petersen.adjlist", {}, both_ways(*nx.petersen_graph().edges)),
    (
        "ring8_two_ahead.adjlist",
        {"directed": True},
        {(str(node), str((node + step) % 8)): 1 for node in range(8) for step in (1, 2)},
    ),
    ("ring6_edge_index.txt", {"format": "edges"}, both_ways(*nx.cycle_graph(6).edges)),
    ("radio_gains.txt", TOSSIM, both_ways("01", "12")),
    ("path_with_ID.gml", {}, both_ways("ab", "bc")),
    ("mixed_directions.gml", {}, {("a", "b"): 1} | both_ways("bc")),
    ("numpy_weight.gml", {}, both_ways(("a", "b", 2.5))),
    ("nested.graphml", {}, both_ways("ab")),
    ("timed_weight.gexf", {"parallel": "mean"}, both_ways(("a", "b", 4), ("b", "c", 3))),
    ("unsigned.mtx", {}, both_ways("01")),
    ("octave_struct.mat", {}, both_ways((0, 1, 0.5), (1, 2, 2), (2, 3, 3))),
    ("octave_struct.mat", {"variable": "G.A"}, both_ways("01", "12", "23")),
    ("units_row.csv", {}, both_ways(("a", "b", 2), ("b", "c", 3))),
]  # fmt: skip
REFUSED = {
    "missing_end.csv": "line 3 lacks",
    "flow.csv": "line 1.*--no-header",
    "ring6_edge_index.txt": "--format edges",
    "square.lgl": "LGL.*igraph",
    "rooms.tgf": "TGF.*yEd",
    "ring6.graph": "METIS.*NetworKit",
    "radio_gains.txt": "TOSSIM.*--comments noise",
    "timed_weight.gexf": "'a', 'b' changes over time.*--parallel mean",
}


@pytest.mark.parametrize(("name", "options", "expected"), READ, ids=[case[0] for case in READ])
def test_the_right_graph_is_read(name, options, expected):
    assert arcs(read_graph(INPUTS / name, **options)) == expected


@pytest.mark.parametrize(("name", "message"), REFUSED.items())
def test_the_right_reason_is_given_whatever_the_ending(file, name, message):
    for path in (INPUTS / name, file((INPUTS / name).read_bytes(), "input.txt")):
        with pytest.raises(ValueError, match=rf"\.\w+: .*{message}"):
            read_graph(path)


@pytest.mark.parametrize("labels", [("a", "b", "c"), None])
def test_a_pivot_table_of_signals(labels):
    table = read_signals(INPUTS / "pivot_signals.csv", labels)
    assert table.labels == ("a", "b", "c")
    assert table.values.tolist() == [[11.5, 12.5], [12, 12.25], [13.5, 14]]
