"""A damaged MATLAB file is a ValueError, where SciPy alone would crash the interpreter."""

import contextlib
import struct
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from evdesign.io import read_graph
from tests.io.writing import saved

PATH = np.array([[0, 2.5, 0], [2.5, 0, 1], [0, 1, 0]])
NINE_DOUBLES = struct.pack("<II", 9, 72)
MIXED = {
    "G": {
        "name": "path",
        "notes": np.array([["a", np.empty(0), {"deep": 1j}]], dtype=object),
        "W": sparse.csc_array(PATH),
    }
}


def compressed(data):
    packed = zlib.compress(data[128:])
    return data[:128] + struct.pack("<II", 15, len(packed)) + packed


@pytest.mark.parametrize("pack", [bytes, compressed])
def test_a_struct_with_fields_of_every_kind_is_read(file, pack):
    assert np.array_equal(read_graph(file(pack(saved(savemat, MIXED)))).adjacency.toarray(), PATH)


@pytest.mark.parametrize("pack", [bytes, compressed])
@pytest.mark.parametrize("variables", [{"A": PATH}, {"G": {"W": PATH}}], ids=["plain", "struct"])
@pytest.mark.parametrize("kind", [0, 8, 14, 36])
def test_an_unknown_data_type_is_named(file, pack, variables, kind):
    data = saved(savemat, variables).replace(NINE_DOUBLES, struct.pack("<II", kind, 72))
    with pytest.raises(ValueError, match=f"damaged.*unknown data type {kind}"):
        read_graph(file(pack(data)))


def test_a_huge_claim_inside_a_struct_is_refused(file):
    data = saved(savemat, {"G": {"W": PATH, "notes": np.full((1, 7), 1.0, dtype=object)}})
    data = data.replace(struct.pack("<II", 1, 7), struct.pack("<II", 1, 10**9))
    with pytest.raises(ValueError, match="claims 1,000,000,000 entries"):
        read_graph(file(data))


def test_the_loss_of_any_word_gives_a_graph_or_a_value_error(file):
    data = saved(savemat, MIXED)
    for start in range(128, len(data), 4):
        path = file(data[:start] + data[start + 4 :] + bytes(4))
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            assert read_graph(path).nodes == 3


@pytest.mark.parametrize("lost", range(1, 5))
def test_an_octave_file_without_its_checksum_is_refused(file, lost):
    data = (Path(__file__).parent / "inputs/octave_struct.mat").read_bytes()
    with pytest.raises(ValueError, match="damaged or cut short"):
        read_graph(file(data[:-lost]))
