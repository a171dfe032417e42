"""Read Matrix Market text.

SciPy's reader stops at the first odd character of a number, so it takes 1,5 for 1 and
1.5D+03 for 1.5, and it rejects the banners of Network Repository. NumPy parses the body here.
"""

import re
import warnings
from io import BytesIO

import numpy as np
from scipy import sparse

from evdesign._base.types import Array, Sparse
from evdesign.graph import check_size

_VALUES = {"pattern": 0, "real": 1, "double": 1, "integer": 1, "unsigned-integer": 1, "complex": 2}
_MIRRORS = {
    "general": None,
    "symmetric": np.positive,
    "skew-symmetric": np.negative,
    "hermitian": np.conj,
}


def read_matrix_market(text: str) -> Array | Sparse:
    """Read a matrix in coordinate or array form."""
    banner, _, text = text.lstrip().partition("\n")
    words = banner.lower().partition("matrixmarket")[2].split()
    _, form, field, symmetry = [*words, "general"][:4] if len(words) > 2 else [""] * 4
    if form not in ("coordinate", "array") or field not in _VALUES or symmetry not in _MIRRORS:
        raise ValueError(f"the Matrix Market banner {banner[:80]!r} is not understood")
    size_line = re.match(r"(?:\s|%.*\n)*+((?:\d{1,18}\b[ \t]*){2,3})(?=\n|$)", text)
    if not size_line or len(sizes := size_line[1].split()) != 2 + (form == "coordinate"):
        raise ValueError("the Matrix Market size line is missing or faulty")
    rows, columns, *stated = map(int, sizes)
    mirror = _MIRRORS[symmetry]
    if mirror and rows != columns:
        raise ValueError(f"a {symmetry} matrix must be square, not {rows} × {columns}")
    skew = symmetry == "skew-symmetric"
    count = stated[0] if stated else rows * (rows + 1 - 2 * skew) // 2 if mirror else rows * columns
    check_size(max(rows, columns), count)

    body = _read_body(text[size_line.end() :], count, 2 * len(stated) + _VALUES[field])
    values = np.ones(count) if field == "pattern" else body[:, -_VALUES[field]]
    if field == "complex":
        values = values + 1j * body[:, -1]
    if stated:
        indices = body[:, :2]
        faulty = ((indices < 1) | (indices > (rows, columns)) | (indices != indices.round())).any(
            axis=1
        )
        if faulty.any():
            row, column = indices[faulty.argmax()]
            raise ValueError(
                f"the entry ({row:g}, {column:g}) is outside the {rows} × {columns} matrix, "
                "whose rows and columns are numbered from 1"
            )
        row, column = indices.T.astype(np.int64) - 1
    elif mirror:
        column, row = np.triu_indices(rows, skew)
    else:
        return values.reshape(columns, rows).T
    matrix = sparse.csr_array((values, (row, column)), shape=(rows, columns))
    if field == "pattern":
        matrix.data[:] = 1  # repeated entries have been added up
    if mirror:
        image = sparse.csr_array((sparse.tril(matrix, -1) + sparse.triu(matrix, 1)).T)
        image.data = mirror(image.data)
        twice = image.multiply(matrix != 0)
        if (twice != matrix.multiply(image != 0)).nnz:
            raise ValueError(f"the banner says {symmetry}, but the two triangles disagree")
        matrix = sparse.csr_array(matrix + (image - twice))
    return matrix if stated else matrix.toarray()


def _read_body(text: str, count: int, width: int) -> Array:
    stream = BytesIO(text.encode("ascii", "replace").translate(bytes.maketrans(b"dD", b"ee")))
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # no entries
            body = np.loadtxt(stream, comments="%", ndmin=2)
    except ValueError as error:
        raise ValueError(f"a Matrix Market entry is faulty: {str(error).split(';')[0]}") from None
    if len(body) != count:
        raise ValueError(f"the size line promises {count:,} entries, but there are {len(body):,}")
    if count and body.shape[1] != width:
        raise ValueError(f"the banner promises {width} numbers a line, not {body.shape[1]}")
    return body.reshape(count, width)
