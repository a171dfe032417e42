import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io as scipy_io
from scipy import sparse

from evdesign.io import read_graph, read_matrix, read_response, read_target

MATRIX = np.array([[0, 1.5, 0], [2, 0, -3], [0, 4, 5]])
LABELLED = {
    "empty corner": ",a,b,c\na,0,1.5,0\nb,2,0,-3\nc,0,4,5\n",
    "named corner": "node,a,b,c\na,0,1.5,0\nb,2,0,-3\nc,0,4,5\n",
    "no corner": '"a" "b" "c"\n"a" 0 1.5 0\n"b" 2 0 -3\n"c" 0 4 5\n',
    "columns in another order": ",c,a,b\na,0,0,1.5\nb,-3,2,0\nc,5,0,4\n",
    "labels last": "a,b,c,node\n0,1.5,0,a\n2,0,-3,b\n0,4,5,c\n",
    "remarks": ",a,b,c,note\na,0,1.5,0,ok\nb,2,0,-3,ok\nc,0,4,5,ok\n",
    "header only": "a,b,c\n0,1.5,0\n2,0,-3\n0,4,5\n",
    "spreadsheet": "Flows;;;\n;;;\n;a;b;c\na;0;1,5;0\nb;2;0;-3\nc;0;4;5\n",
    "title of two cells": "Year,of,,\n,a,b,c\na,0,1.5,0\nb,2,0,-3\nc,0,4,5\n",
    "pivot table": ",w,w,w\nsource,a,b,c\ntarget,,,\na,0,1.5,0\nb,2,0,-3\nc,0,4,5\n",
    "tabs": "\ta\tb\tc\na\t0\t1.5\t0\nb\t2\t0\t-3\nc\t0\t4\t5\n",
    "r without column names": '"","V1","V2","V3"\n"a",0,1.5,0\n"b",2,0,-3\n"c",0,4,5\n',
}


@pytest.mark.parametrize("content", LABELLED.values(), ids=LABELLED)
def test_a_labelled_matrix_is_taken_as_it_is_or_reordered_by_label(file, content):
    graph = read_graph(file(content))
    assert (graph.labels, graph.directed) == (("a", "b", "c"), True)
    np.testing.assert_array_equal(graph.adjacency.toarray(), MATRIX)
    np.testing.assert_array_equal(read_matrix(file(content), ["c", "b", "a"]), MATRIX[::-1, ::-1])


@pytest.mark.parametrize(
    "content", ["0,1\n1,0\n", "0 1 1\n1 0 1\n1 1 0\n", "2,-1,-1\n-1,2,-1\n-1,-1,2\n", "1,1\n1,1\n"]
)
def test_a_small_matrix_is_not_taken_for_edges(file, content):
    expected = np.loadtxt(content.replace(",", " ").splitlines())
    np.testing.assert_array_equal(read_graph(file(content)).adjacency.toarray(), expected)


def test_labels_beside_the_rows_only(file):
    graph = read_graph(file("a,0,1.5,0\nb,2,0,-3\nc,0,4,0\n"))
    assert (graph.labels, graph.adjacency[1, 2]) == (("a", "b", "c"), -3)


def test_blank_cells_mean_no_edge_on_request(file):
    path = file(",a,b,c\na,NA,1.5,\nb,2,,-3\nc,,4,5\n")
    with pytest.raises(ValueError, match="--blanks"):
        read_graph(path)
    np.testing.assert_array_equal(read_graph(path, blanks=True).adjacency.toarray(), MATRIX)


def test_three_numbered_columns_are_not_edges(file):
    graph = read_graph(file("1,2,3\n0,3,6\n3,0,8\n6,8,0\n"))
    assert (graph.labels, graph.adjacency[1, 2]) == (("1", "2", "3"), 8)


def test_integer_labels_are_sorted_with_their_rows(file):
    graph = read_graph(file(",10,2\n10,0,7\n2,3,0\n"))
    assert graph.labels == ("2", "10")
    assert graph.adjacency.toarray().tolist() == [[0, 3], [7, 0]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",a,b,c\na,0,1,0\nb,1,,1\nc,0,1,0\n", r"line 3 \('b'\), column 'b' is empty"),
        (",a,b,d\na,0,1,0\nb,1,0,1\nc,0,1,0\n", "missing nodes: 'c'; extra.*'d'"),
        (",a,a,c\na,0,1,0\na,1,0,1\nc,0,1,0\n", "repeated nodes: 'a'"),
        (",a,b,c\na,0,1,0\nb,1,0,1\n", "not a square"),
        (",a,b\na,0,1\nb,1,0\nc,0,1\n", "not a square"),
        ("0,1,0,1\n1,0,1,0\n0,1,0,1\n", "not a square"),
        ("0,2,3,4,5,6\n" * 5, "not a square"),
        ("0,2,3,4,5\n1,0,3,4,5\n1,2,0,4,5\n1,2,3,0,5\n1,2,3,4,0\n1,2,3,4,0\n", "not a square"),
    ],
)
def test_a_damaged_matrix_is_not_read_as_something_else(file, content, message):
    with pytest.raises(ValueError, match=message):
        read_graph(file(content))


SAVERS = {
    "a.txt": lambda path, matrix: np.savetxt(path, matrix),
    "a.csv": lambda path, matrix: np.savetxt(path, matrix, delimiter=","),
    "a.npy": lambda path, matrix: np.save(path, np.asfortranarray(matrix)),
    "a.npz": lambda path, matrix: np.savez_compressed(path, matrix, size=6),
    "sparse.npz": lambda path, matrix: sparse.save_npz(path, sparse.csc_array(matrix)),
    "a.mat": lambda path, matrix: scipy_io.savemat(path, {"M": matrix, "n": 6, "about": "text"}),
    "v4.mat": lambda path, matrix: scipy_io.savemat(path, {"M": matrix}, format="4"),
    "v7.mat": lambda path, matrix: scipy_io.savemat(
        path, {"M": sparse.csc_array(matrix)}, do_compression=True
    ),
    "array.mtx": scipy_io.mmwrite,
    "coordinate.mtx": lambda path, matrix: scipy_io.mmwrite(path, sparse.coo_array(matrix)),
}


@pytest.mark.parametrize("name", SAVERS)
@given(seed=st.integers(0, 99), phase=st.sampled_from([0, 1j]), mirror=st.sampled_from([0, 1, -1]))
def test_what_numpy_and_scipy_write_is_read_back(tmp_path_factory, name, seed, phase, mirror):
    rng = np.random.default_rng(seed)
    matrix = (rng.normal(size=(6, 6)) + phase * rng.normal(size=(6, 6))) * (
        rng.random((6, 6)) < 0.6
    )
    matrix = matrix + mirror * matrix.T.conj()
    path = tmp_path_factory.getbasetemp() / name
    SAVERS[name](path, matrix)
    graph = read_graph(path)
    np.testing.assert_array_equal(graph.adjacency.toarray(), matrix)
    assert graph.directed == (mirror != 1)
    np.testing.assert_array_equal(
        sparse.csr_array(read_target(path, ["a", "b", "c", "d", "e", "f"])).toarray(), matrix
    )


def test_gspbox_and_suitesparse_structs(tmp_path):
    weights, points = sparse.csc_array(MATRIX), np.arange(6.0).reshape(3, 2)
    structs = {
        "G": {
            "A": weights != 0,
            "W": weights,
            "L": -weights,
            "coords": points,
            "plotting": {"a": 1},
        },
        "Problem": {"name": "x", "Zeros": -weights, "A": weights, "aux": {"coord": points}},
    }
    for name, struct in structs.items():
        scipy_io.savemat(tmp_path / "one.mat", {name: struct})
        graph = read_graph(tmp_path / "one.mat")
        np.testing.assert_array_equal(graph.adjacency.toarray(), MATRIX)
        np.testing.assert_array_equal(graph.positions, points)
    scipy_io.savemat(tmp_path / "both.mat", structs)
    with pytest.raises(ValueError, match=r"'G.W', 'Problem.A'.*--variable"):
        read_graph(tmp_path / "both.mat")
    assert read_graph(tmp_path / "both.mat", variable="G").adjacency[1, 0] == 2
    assert read_graph(tmp_path / "both.mat", variable="G.L").adjacency[1, 0] == -2


def test_an_array_of_edges(tmp_path):
    np.save(tmp_path / "edges.npy", [[5, 1], [1, 2], [2, 7]])
    with pytest.raises(ValueError, match="--format edges"):
        read_graph(tmp_path / "edges.npy")
    graph = read_graph(tmp_path / "edges.npy", format="edges", directed=True)
    assert graph.labels == ("1", "2", "5", "7")
    assert np.argwhere(graph.adjacency.toarray()).tolist() == [[0, 2], [1, 0], [3, 1]]


def test_a_triangle_is_mirrored_on_request(file):
    graph = read_graph(file("0 2 3\n0 0 4\n0 0 0\n"), directed=False)
    assert graph.adjacency.toarray().tolist() == [[0, 2, 3], [2, 0, 4], [3, 4, 0]]


BANNER = "%%MatrixMarket matrix coordinate real"


@pytest.mark.parametrize(
    "content",
    [
        f"{BANNER[1:]} symmetric\r\n% note\r\n\r\n2 2 1\r\n2 1 1.5D+01\r\n",
        f"{BANNER} symmetric\n2 2 2\n2 1 15\n1 2 15\n",
        f"{BANNER} general\n2 2 3\n2 1 15\n1 2 10\n1 2 5\n",
    ],
)
def test_matrix_market_as_found(file, content):
    assert read_graph(file(content)).adjacency.toarray().tolist() == [[0, 15], [15, 0]]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("general\n2 2 1\n2 1 1,5\n", "'1,5'"),
        ("general\n2 2 2\n2 1 1\n", "promises 2 entries"),
        ("general\n2 2 1\n0 1 1\n", "numbered from 1"),
        ("general\n2 3 1\n2 1 1\n", "not square"),
        ("general\n2 2 1\n2 1 nan\n", "NaN"),
        ("symmetric\n2 2 2\n2 1 1\n1 2 3\n", "triangles disagree"),
    ],
)
def test_faulty_matrix_market(file, body, message):
    with pytest.raises(ValueError, match=message):
        read_graph(file(f"{BANNER} {body}"))


def test_complex_numbers_of_matlab_and_r(file):
    matrix = read_matrix(file("1+2i,0 - 1.5i\n3,-2e-1i\n"))
    assert matrix.tolist() == [[1 + 2j, -1.5j], [3, -0.2j]]


def test_a_target_must_fit_the_graph(file):
    with pytest.raises(ValueError, match="2 × 2, but there are 3 nodes"):
        read_matrix(file("1,0\n0,1\n"), ["a", "b", "c"])
    path = file(LABELLED["empty corner"])
    with pytest.raises(ValueError, match=r"missing nodes: 'x'; extra.*'c'.*--no-labelled"):
        read_matrix(path, ["a", "b", "x"])
    np.testing.assert_array_equal(read_matrix(path, ["b", "a", "x"], labelled=False), MATRIX)


@pytest.mark.parametrize(
    "content",
    [
        "0,1\n0.5,1\n0.5,0\n1,0\n",
        "1,0\n0.5,0\n0.5,1\n0,1\n",
        "Low pass\nGain;Note;Frequency\n1;a;0\n1;b;0,5\n0;c;0,5\n0;d;1\n",
        "frequency,gain\n[1],[-]\n0,1\n0.5,1\n0.5,0\n1,0\n",
        "lambda h(lambda)\n0 1\n0.5 1\n0.5 0\n1 0\n",
    ],
)
def test_a_response_with_a_step(file, content):
    for read in (read_response, lambda path: read_target(path, ["a", "b", "c", "d"])):
        frequencies, gains = read(file(content))
        assert (frequencies.tolist(), gains.tolist()) == ([0, 0.5, 0.5, 1], [1, 1, 0, 0])


def test_a_complex_response(file):
    assert read_response(file("freq,real,imag\n0,1,2\n1,3,4\n"))[1].tolist() == [1 + 2j, 3 + 4j]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("frequency,gain (dB)\n0,0\n1,-40\n", "decibels"),
        ("0,1\n1,0\n0,2\n", "frequency 0 has different gains"),
        ("frequency,gain\nHz,dB\n0,0\n1,-40\n", "decibels"),
        ("0,1\n1,9.96921e36\n", "line 2.*fill value"),
        ("0,1\n", "at least two"),
        ("0,1,2\n1,2,3\n", "two columns"),
    ],
)
def test_a_faulty_response(file, content, message):
    with pytest.raises(ValueError, match=message):
        read_response(file(content))


@pytest.mark.parametrize("labels", ["1,8,0,2", "source,sink,b,a", "d,c,b,a"])
def test_labels_above_a_symmetric_matrix_of_fractions(file, labels):
    rows = "0.0,0.5,0.0,1.0\n0.5,0.0,2.5,0.0\n0.0,2.5,0.0,0.0\n1.0,0.0,0.0,0.0\n"
    graph = read_graph(file(f"{labels}\n{rows}"))
    order = [graph.labels.index(label) for label in labels.split(",")]
    expected = np.loadtxt(rows.splitlines(), delimiter=",")
    np.testing.assert_array_equal(graph.adjacency.toarray()[np.ix_(order, order)], expected)
