import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from evdesign.io import read_graph


@pytest.mark.parametrize("writer", [nx.write_graphml, nx.write_gexf, nx.write_gml])
@given(seed=st.integers(0, 999), directed=st.booleans())
def test_what_networkx_writes_is_read_back(tmp_path_factory, writer, seed, directed):
    graph = nx.gnm_random_graph(7, 9, seed=seed, directed=directed)
    graph = nx.relabel_nodes(graph, lambda node: f'é & "{9 - node}"')
    rng = np.random.default_rng(seed)
    for _, _, attributes in graph.edges(data=True):
        attributes["weight"] = float(rng.normal())
    path = tmp_path_factory.getbasetemp() / "graph"
    writer(graph, path)
    read = read_graph(path)
    assert (read.labels, read.directed) == (tuple(graph), directed)
    np.testing.assert_array_equal(read.adjacency.toarray(), nx.to_numpy_array(graph).T)


GRAPHML = """<?xml version="1.0" encoding="ISO-8859-1"?>
<graphml>
<key id="w" for="edge" attr.name="Weight" attr.type="int"><default>2.5</default></key>
<key id="n" for="node" attr.name="name"/>
<graph edgedefault="undirected">
<edge source="n0" target="n1"/><edge source="n1" target="n0"/>
<edge source="n1" target="n2" directed="true"><data key="w">4</data></edge>
<node id="n0"><data key="n">Nîmes</data></node><node id="n1"><data key="n">Pau</data></node>
<node id="n2"><data key="n">Dax</data></node>
</graph></graphml>"""


def test_graphml_with_defaults_mixed_directions_and_a_declared_encoding(file):
    path = file(GRAPHML.encode("latin-1"))
    graph = read_graph(path)
    assert graph.labels == ("Nîmes", "Pau", "Dax")
    assert graph.adjacency.toarray().tolist() == [[0, 2.5, 0], [2.5, 0, 0], [0, 4, 0]]
    assert read_graph(path, label="id").labels == ("n0", "n1", "n2")


def test_gexf_of_gephi_with_positions(file):
    graph = read_graph(
        file("""<gexf xmlns="http://gexf.net/1.3" xmlns:viz="http://gexf.net/1.3/viz">
        <graph defaultedgetype="directed"><nodes>
        <node id="1.0" label="same"><viz:position x="1" y="2" z="0"/></node>
        <node id="0.0" label="same"><viz:position x="3" y="4" z="0"/></node></nodes>
        <edges><edge source="1.0" target="0.0" type="mutual" weight="3"/></edges></graph></gexf>""")
    )
    assert graph.labels == ("0", "1")
    assert graph.positions.tolist() == [[3, 4], [1, 2]]
    assert graph.adjacency.toarray().tolist() == [[0, 3], [3, 0]]


GML = """Creator "someone [1]"
graph
[
  # Repeated labels and parallel edges, unannounced.
  directed 1
  node [ id 1 label "two
  lines" graphics [ x 1.0 y 2.0 fill "#ff0000" ] ]
  node [ id 2 label "A" graphics [ x 3 y 4 ] ]
  node [ id 3 label "A" graphics [ x 5 y 6 ] ]
  edge [ source 1 target 2 value 2 ] edge [ source 1 target 2 value 2 ]
  edge [ source 3 target 2 ]
]"""


def test_gml_as_published(file):
    graph = read_graph(file(GML))
    assert graph.labels == ("1", "2", "3")
    assert graph.adjacency.toarray().tolist() == [[0, 0, 0], [2, 0, 1], [0, 0, 0]]
    assert graph.positions.tolist() == [[1, 2], [3, 4], [5, 6]]


def test_positions_of_only_some_nodes_are_not_used(file):
    graph = read_graph(file(GML.replace("x 5 y 6", "")))
    assert graph.positions is None
    assert any("none for 1 node" in note for note in graph.notes)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GML[:-1], "cut short"),
        (GML.replace("source 3", "source 9"), "not declared: '9'"),
        (GML.replace("id 3", "id 2"), "repeated nodes: '2'"),
        (GML + GML, "2 graphs"),
        (GRAPHML[:-20], "cut short"),
        (GRAPHML.replace(">4<", ">heavy<"), "edge 3 holds 'heavy'"),
        (GRAPHML.replace("</graph>", "<hyperedge/></graph>"), "hyperedges"),
        ('<?xml version="1.0"?><svg/>', "not GraphML or GEXF"),
    ],
)
def test_faulty_markup(file, content, message):
    with pytest.raises(ValueError, match=message):
        read_graph(file(content))


def test_gml_keys_that_differ_in_case_are_told_apart(file):
    path = file("""graph [ node [ ID 1 Label "x" label "a" ] node [ ID 2 label "b" Label "y" ]
        edge [ source 1 target 2 Target 1 weight 2 Weight NP.FLOAT64(1E-05) ] ]""")
    graph = read_graph(path)
    assert (graph.labels, graph.adjacency[0, 1]) == (("a", "b"), 2)
    graph = read_graph(path, label="Label", weight="Weight")
    assert (graph.labels, graph.adjacency[0, 1]) == (("x", "y"), 1e-5)


def test_each_edge_takes_the_default_of_its_own_graph(file):
    graph = read_graph(
        file("""<graphml><graph edgedefault="undirected"><node id="a"><graph edgedefault="directed">
        <node id="b"/><node id="c"/><edge source="b" target="c"/></graph></node>
        <edge source="a" target="b"/></graph></graphml>""")
    )
    assert graph.labels == ("b", "c", "a")
    assert graph.adjacency.toarray().tolist() == [[0, 0, 1], [1, 0, 0], [1, 0, 0]]
