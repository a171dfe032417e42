import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from evdesign.io import read_graph
from evdesign.topology.neighbours import nearest_neighbours, within_radius


@given(seed=st.integers(0, 999), count=st.integers(1, 11))
def test_both_rules_agree_with_all_distances(seed, count):
    points = np.random.default_rng(seed).random((12, 2))
    distances = cdist(points, points) + np.diag([np.inf] * 12)
    near = distances.argsort().argsort() < count
    np.testing.assert_array_equal(nearest_neighbours(points, count).toarray(), near | near.T)
    np.testing.assert_array_equal(within_radius(points, 0.4).toarray(), distances <= 0.4)


def test_coincident_points_get_neighbours_and_no_loops():
    adjacency = nearest_neighbours(np.zeros((9, 2)), 2)
    assert not adjacency.diagonal().any()
    assert adjacency.sum(axis=1).min() >= 2


@pytest.mark.parametrize(
    ("rule", "value", "message"),
    [
        (nearest_neighbours, 3, "from 1 to 2"),
        (nearest_neighbours, 1.5, "integer"),
        (within_radius, -1, "positive"),
        (within_radius, np.nan, "positive"),
    ],
)
def test_a_bad_rule_is_refused(rule, value, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rule(np.eye(3), value)


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("1 0 0\n2 3 4\n3 9.5 4\n", "123"),
        ("0,0\n3,4\n9.5,4\n", "012"),
        ("x,y\n0,0\n3,4\n9.5,4\n", "012"),
        ("a,0,0\nb,3,4\nc,9.5,4\n", "abc"),
        ("Y;height;ID;X\n0;7;a;0\n4;7;b;3\n4;7;c;9,5\n", "abc"),
        ("# node x y\n3 9.5 4\n1 0 0\n2 3 4\n", "123"),
        (",name,x,y\n0,a,0,0\n1,b,3,4\n2,c,9.5,4\n", "abc"),
    ],
)
def test_planar_positions(file, content, labels):
    graph = read_graph(file(content), radius=5)
    assert graph.labels == tuple(labels)
    assert graph.positions.tolist() == [[0, 0], [3, 4], [9.5, 4]]
    assert np.argwhere(graph.adjacency.toarray()).tolist() == [[0, 1], [1, 0]]


def test_distances_on_the_globe_are_great_circles(file):
    # At 60° north, a degree of longitude is 55.6 km and a degree of latitude is 111.2 km.
    path = file("id,lon,lat\na,179.5,60\nb,-179.5,60\nc,179.5,60°48'N\n")
    assert [read_graph(path, radius=km).edges for km in (55, 56, 88, 90)] == [0, 1, 1, 2]
    a, b, c = read_graph(path, neighbours=1).positions
    np.testing.assert_allclose([b - a, c - a], [[55.6, 0], [0, 89]], atol=0.5)


def test_unnamed_coordinates_can_be_declared_geographic(file):
    path = file("a 100 60\nb 101 60\n")
    assert read_graph(path, radius=56, coordinates="lonlat").edges == 1
    with pytest.raises(ValueError, match="not on the globe"):
        read_graph(path, radius=56, coordinates="latlon")


def test_a_file_of_positions_is_matched_by_label(file):
    edges = file("from,to\na,b\n", "edges.csv")
    graph = read_graph(edges, positions=file("id,x,y\nb,1,2\nspare,0,0\na,3,4\n"))
    assert graph.positions.tolist() == [[3, 4], [1, 2]]
    with pytest.raises(ValueError, match=r"input.csv: missing nodes: 'a'"):
        read_graph(edges, positions=file("id,x,y\nb,1,2\n"))
