import contextlib
import gzip
import pickle
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import savemat

from evdesign.io import read_graph, read_signals, read_target
from evdesign.topology.neighbours import within_radius
from tests.io.writing import saved

BILLION = 10**9

CLAIMS = {
    "nodes": f"%%MatrixMarket matrix coordinate real general\n{BILLION} {BILLION} 1\n1 2 1\n",
    "edges": f"%%MatrixMarket matrix coordinate real general\n9 9 {BILLION}\n1 2 1\n",
    "dense": "%%MatrixMarket matrix array real general\n100000 100000\n1\n",
    "npy": saved(
        np.lib.format.write_array_header_1_0,
        {"descr": "<f8", "fortran_order": False, "shape": (BILLION, BILLION)},
    ),
    "npz": saved(sparse.save_npz, sparse.coo_array(([1], ([0], [1])), shape=(BILLION, BILLION))),
    "mat": saved(savemat, {"A": sparse.csc_array(([1.0], ([0], [1])), shape=(BILLION, 2))}),
    "ragged": "1,2\n" * 5000 + "1," * 5000,
}


@pytest.mark.parametrize("content", CLAIMS.values(), ids=CLAIMS)
def test_a_small_file_with_a_huge_claim_is_refused_before_allocation(file, content):
    path = file(content)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"limit|claims|not a table"):
            read_graph(path)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_huge_id_is_only_a_label(file):
    assert read_graph(file(f"0,{BILLION}\n")).nodes == 2


def test_a_radius_that_joins_too_many_is_refused():
    with pytest.raises(ValueError, match="edges are more than the limit"):
        within_radius(np.random.default_rng(0).random((15_000, 2)), 2)


PACKED = {
    "gzip": gzip.compress(b"1,2\n" * 50_000),
    "npz": saved(np.savez_compressed, np.zeros((200, 200))),
    "mat": saved(savemat, {"A": np.zeros((200, 200))}, do_compression=True),
}


@pytest.mark.parametrize("content", PACKED.values(), ids=PACKED)
def test_the_unpacked_size_is_limited(file, monkeypatch, content):
    monkeypatch.setattr("evdesign.io._source.MAX_BYTES", 100_000)
    with pytest.raises(ValueError, match="unpacked size"):
        read_graph(file(content))


@pytest.mark.parametrize("content", PACKED.values(), ids=PACKED)
def test_a_truncated_file_is_refused(file, content):
    with pytest.raises(ValueError, match="damaged or cut short"):
        read_graph(file(content[:-20]))


def test_xml_entities_are_not_expanded(file):
    for entity in ('"text"', f'SYSTEM "{file("text", "other.txt").as_uri()}"'):
        xml = f"<!DOCTYPE graphml [<!ENTITY e {entity}>]><graphml><graph>&e;</graph></graphml>"
        with pytest.raises(ValueError, match="entities"):
            read_graph(file(xml))


def test_pickles_are_not_loaded(file):
    objects = np.array([{}], dtype=object)
    for content in (pickle.dumps([1]), saved(np.save, objects), saved(np.savez, objects)):
        with pytest.raises(ValueError, match="pickle"):
            read_graph(file(content))


def test_sparse_indices_are_checked(file):
    parts = {"data": [1.0], "indices": [99], "indptr": [0, 1, 1], "shape": [2, 2], "format": "csr"}
    with pytest.raises(ValueError, match="damaged"):
        read_graph(file(saved(np.savez, **parts)))


CELLS = ["", "0", "1", "2", "1.5", "1,5", "a", "b", "x", "y", "time", "from", "to", '"', "#", "{}"]


@settings(max_examples=200)
@given(
    rows=st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=5),
    separator=st.sampled_from(",; \t"),
)
def test_any_table_gives_finite_numbers_or_a_value_error(tmp_path_factory, rows, separator):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("\n".join(separator.join(row) for row in rows))
    for read in (
        lambda: read_graph(path).adjacency.data,
        lambda: read_graph(path, radius=1).positions,
        lambda: read_signals(path, ["a", "b"]).values,
        lambda: read_signals(path, ["0", "1"]).values,
        lambda: read_signals(path).values,
        lambda: read_target(path, ["a", "b"]),
    ):
        with contextlib.suppress(ValueError):
            assert np.isfinite(read()).all()


def test_reading_imports_no_heavy_library():
    code = "import sys, evdesign.io; print({'cvxpy', 'matplotlib', 'networkx'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
