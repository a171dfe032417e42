"""Whatever NetworkX, SciPy or pandas writes is read as the same graph, or refused."""

import warnings
from functools import partial

import networkx as nx
import numpy as np
import pytest
from scipy import io as scipy_io
from scipy import sparse

from evdesign.io import read_graph

GRAPHS_FOR_EACH_WRITER = 20
PLAIN = {
    "integers": list(range(12)),
    "sparse ids": [3, 17, 101, 400001, 8, 64, 1000, 5, 77, 12],
    "serial": [f"n{number}" for number in range(12)],
    "tuples": [(row, column) for row in range(3) for column in range(4)],
    "names": ["Bern", "Sion", "Zürich", "Chur", "東京", "O'Hare", "Zug", "Thun", "Biel", "Aarau"],
}
AWKWARD = {
    "marks": ["#1", "#2", "#rain", "%a", "//b", "gw", "hub", "a#b", "50%", "x", "y"],
    "headings": ["source", "sink", "target", "from", "to", "weight", "x", "y", "id", "u", "v"],
    "gaps": ["NA", "None", "null", "nan", "-", "ZA", "DE", "FR", "7", "8"],
    "separators": ["New York", "San Jose", "Paris, TX", "a;b", 'the "hub"', "Rome", "Oslo", "Lima"],
}


def random_graph(rng, labels):
    """A connected graph, so that no format loses a node."""
    size, directed = int(rng.integers(4, 9)), rng.random() < 0.5
    graph = nx.gnp_random_graph(size, rng.uniform(0, 0.5), int(rng.integers(10**6)), directed)
    graph.add_edges_from((int(rng.integers(node)), node) for node in range(1, size))
    graph.add_edges_from([(1, 1)] * (rng.random() < 0.2))
    draw = [rng.normal, lambda: np.float64(rng.random()), lambda: int(rng.integers(1, 9))]
    if (kind := rng.integers(4)) < 3:
        nx.set_edge_attributes(graph, {edge: draw[kind]() for edge in graph.edges}, "weight")
    return nx.relabel_nodes(graph, dict(enumerate(labels[i] for i in rng.permutation(len(labels)))))


def unweighted(write):
    def drop_weights_and_write(graph, path):
        for *_, attributes in graph.edges(data=True):
            attributes.clear()
        write(graph, path)

    return drop_weights_and_write


def numbered(write):
    """For a format without labels. It is given the matrix in which row i hears column j."""

    def number_and_write(graph, path):
        matrix, kind = nx.to_scipy_sparse_array(graph).T, type(graph)
        graph.clear()
        graph.update(nx.from_scipy_sparse_array(matrix.T, create_using=kind))
        write(path, matrix)

    return number_and_write


def edge_frame(graph, path, **options):
    nx.to_pandas_edgelist(graph).to_csv(path, **options)


def matrix_frame(graph, path, **options):
    nx.to_pandas_adjacency(graph, list(graph)).T.to_csv(path, **options)


def pivot_table(graph, path):
    frame = nx.to_pandas_adjacency(graph).rename_axis(index="source", columns="target")
    long = frame.stack().rename("weight").reset_index()
    long.pivot_table(["weight"], "target", "source", sort=False).to_csv(path)


def text_labels(write):
    return lambda graph, path: write(nx.relabel_nodes(graph, str), path)


WRITERS = {
    "dicts.txt": nx.write_edgelist,
    "dicts.csv": partial(nx.write_edgelist, delimiter=","),
    "bare.txt": unweighted(partial(nx.write_edgelist, data=False)),
    "bare.edgelist.gz": unweighted(partial(nx.write_edgelist, data=False, delimiter="\t")),
    "weighted.txt": nx.write_weighted_edgelist,
    "weighted.csv": partial(nx.write_weighted_edgelist, delimiter=";"),
    "neighbours.txt": unweighted(nx.write_adjlist),
    "neighbours.adjlist.bz2": unweighted(partial(nx.write_adjlist, delimiter="\t")),
    "graph.gml": text_labels(nx.write_gml),
    "graph.graphml": nx.write_graphml_xml,
    "graph.gexf": nx.write_gexf,
    "coordinate.mtx": numbered(scipy_io.mmwrite),
    "array.mtx": numbered(lambda path, matrix: scipy_io.mmwrite(path, matrix.toarray())),
    "sparse.npz": numbered(sparse.save_npz),
    "sparse.mat": numbered(lambda path, matrix: scipy_io.savemat(path, {"A": matrix})),
    "dense.txt": numbered(lambda path, matrix: np.savetxt(path, matrix.toarray())),
    "edges.csv": edge_frame,
    "no-index.csv": partial(edge_frame, index=False),
    "no-header.tsv": partial(edge_frame, index=False, header=False, sep="\t"),
    "german.csv": partial(edge_frame, sep=";", decimal=",", encoding="utf-16"),
    "spaces.txt": partial(edge_frame, sep=" ", index=False),
    "matrix.csv": text_labels(matrix_frame),
    "matrix-no-index.csv": text_labels(partial(matrix_frame, index=False)),
    "pivot.csv": text_labels(pivot_table),
}
NEVER_READ = {
    "multiline.adjlist": nx.write_multiline_adjlist,
    "graph.net": text_labels(nx.write_pajek),
}


def outcome(graph, write, path):
    """'same', 'refused', 'warned' for another graph with a warning, or else the file."""
    write(graph, path)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            read = read_graph(path, directed=graph.is_directed() or None)
        except ValueError:
            return "refused"
    graph = nx.relabel_nodes(graph, str)
    if set(read.labels) == set(graph) and np.array_equal(
        read.adjacency.toarray(), nx.to_numpy_array(graph, read.labels).T
    ):
        return "same"
    return "warned" if caught else path.read_bytes()


def outcomes(name, write, pools, folder):
    rng = np.random.default_rng(list(name.encode()))
    labels = list(pools.values())
    graphs = (random_graph(rng, labels[at % len(labels)]) for at in range(GRAPHS_FOR_EACH_WRITER))
    return [outcome(graph, write, folder / name) for graph in graphs]


@pytest.mark.parametrize("name", WRITERS)
def test_ordinary_labels_come_back(tmp_path, name):
    found = outcomes(name, WRITERS[name], PLAIN, tmp_path)
    assert set(found) <= {"same", "refused"}
    assert found.count("same") >= 0.7 * len(found)


@pytest.mark.parametrize("name", WRITERS)
def test_awkward_labels_never_give_another_graph(tmp_path, name):
    found = set(outcomes(name, WRITERS[name], AWKWARD, tmp_path))
    # Labels from #1 on above a matrix are a comment too, which leaves its nodes numbered.
    assert found <= {"same", "refused", "warned" if name == "matrix-no-index.csv" else "same"}


@pytest.mark.parametrize("name", NEVER_READ)
def test_a_format_that_is_not_read_is_refused(tmp_path, name):
    assert set(outcomes(name, NEVER_READ[name], PLAIN, tmp_path)) == {"refused"}
