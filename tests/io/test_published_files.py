import networkx as nx
import numpy as np
import pytest
from scipy.io import mmread

from evdesign.io import read_graph, read_signals


@pytest.mark.parametrize(
    ("name", "options", "counts"),
    [
        ("community256.csv", {}, (256, 1432, False, 1)),
        ("sensors40.csv", {}, (40, 205, False, 1)),
        ("sensors40_positions.csv", {"neighbours": 8}, (40, 205, False, 1)),
        ("minnesota.mat", {}, (2642, 3303, False, 2)),
        ("jagmesh7.mtx", {}, (1138, 3156, False, 1)),
        ("west0067.mtx", {}, (67, 292, True, 1)),
        ("CA-GrQc.txt", {}, (5242, 14484, False, 355)),
        ("distances_bay_2017.csv", {"directed": True}, (325, 8033, True, 5)),
        ("Cogentco.graphml", {}, (197, 243, False, 1)),
        ("13_AdjacencyDirectedWeighted.csv", {}, (10, 26, True, 1)),
        ("mote_locs.txt", {"radius": 6}, (54, 91, False, 1)),
    ],
)
def test_published_counts(data, name, options, counts):
    graph = read_graph(data / "graphs" / name, **options)
    assert (graph.nodes, graph.edges, graph.directed, graph.components) == counts


def test_other_readers_agree(data):
    for name in ("west0067.mtx", "jagmesh7.mtx"):
        path = data / "graphs" / name
        np.testing.assert_array_equal(read_graph(path).adjacency.toarray(), mmread(path).toarray())
    path = data / "graphs" / "Cogentco.graphml"
    expected = nx.to_numpy_array(nx.Graph(nx.read_graphml(path)))
    np.testing.assert_array_equal(read_graph(path).adjacency.toarray(), expected)


def test_molene(data):
    folder = data / "molene"
    graph = read_graph(folder / "edges.csv", positions=folder / "stations.csv")
    as_published = read_graph(folder / "edges.csv", positions=folder / "weather_stations.csv")
    np.testing.assert_allclose(as_published.positions, graph.positions, atol=1e-3)
    values = read_signals(folder / "temperature.csv", graph.labels[::-1]).values
    expected = np.loadtxt(
        folder / "temperature.csv", delimiter=",", skiprows=1, usecols=range(1, 33)
    )
    np.testing.assert_array_equal(values, expected.T[::-1])
