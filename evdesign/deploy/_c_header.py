"""The nodes' tables as a C99 header. No text of the user's enters it, except as numbers."""

from collections.abc import Iterable
from itertools import islice
from typing import BinaryIO

import numpy as np

from evdesign.deploy._schedule import ARMASchedule
from evdesign.deploy._tables import NodeTable, Tables, label_bytes

_OPENING = """\
/* A distributed graph filter, written by `evdesign export`: one table for each node. */
#ifndef EVD_FILTER_H
#define EVD_FILTER_H

#include <stddef.h>
#include <stdint.h>

{constants}

/* Define EVD_REAL as float before this header to store the weights in single precision. */
#ifndef EVD_REAL
#define EVD_REAL double
#endif
#if EVD_COMPLEX
#include <complex.h>
typedef EVD_REAL _Complex evd_scalar;
#else
typedef EVD_REAL evd_scalar;
#endif

/* A row has 1 + degree weights: for the node's own value, then for hears[0], hears[1], ...
   An array with no entries is NULL. */
typedef struct {{
    const unsigned char *label; /* UTF-8 with a closing 0; it may contain others */
    size_t label_length;        /* in bytes, without the closing 0 */
    size_t degree;
    const uint32_t *hears;      /* [degree], indices into evd_nodes */
#if EVD_ARMA
    const evd_scalar *feedforward; /* one row */
    const evd_scalar *feedback;    /* one row */
#else
    const evd_scalar *diffusion; /* [EVD_ROUNDS] rows */
    const evd_scalar *memory;    /* [EVD_ROUNDS] */
    const evd_scalar *readout;   /* [EVD_OUTPUTS][EVD_ROUNDS] rows, or NULL */
    const evd_scalar *taps;      /* [EVD_OUTPUTS][EVD_ROUNDS + 1] */
#endif
}} evd_node;
"""


def write_c_header(tables: Tables, stream: BinaryIO) -> None:
    nodes = len(tables.labels)
    constants = {
        "VERSION": tables.facts["version"],
        "NODES": nodes,
        "ROUNDS": tables.facts["rounds"],
        "OUTPUTS": tables.facts["outputs"],
        "MAX_DEGREE": np.diff(tables.links.starts).max() - 1,
        "ARMA": isinstance(tables.schedule, ARMASchedule),
        "COMPLEX": tables.facts["complex"],
    }
    defines = "\n".join(f"#define EVD_{name} {int(value)}" for name, value in constants.items())
    stream.write(_OPENING.format(constants=defines).encode())
    for table in tables:
        stream.write(_node(table).encode())
    pointers = (f"&evd_node_{node}" for node in range(nodes))
    index = _definition("evd_node *const evd_nodes[EVD_NODES]", pointers, 5)
    stream.write(f"\n{index}\n#endif\n".encode())


def _node(table: NodeTable) -> str:
    """Define each node's arrays apart, so that a device links only its own."""
    name, label = f"evd_node_{table.node}", label_bytes(table.label)
    arrays = [
        ("unsigned char", "label", list(map(str, label + b"\0")), 16),
        ("uint32_t", "hears", list(map(str, table.hears)), 12),
    ]
    for field, weights in table.weights.items():
        literals = list(map(_literal, weights.ravel().tolist()))
        arrays.append(("evd_scalar", field, literals, 1 if weights.dtype.kind == "c" else 3))
    text = "\n"
    members = [f".label_length = {len(label)}", f".degree = {len(table.hears)}"]
    for c_type, field, entries, per_line in arrays:
        if entries:  # C has no empty arrays
            text += _definition(f"{c_type} {name}_{field}[]", entries, per_line)
        members.append(f".{field} = {name}_{field}" if entries else f".{field} = NULL")
    return text + _definition(f"evd_node {name}", members, 2)


def _definition(declaration: str, entries: Iterable[str], per_line: int) -> str:
    entries, text = iter(entries), f"static const {declaration} = {{\n"
    while line := list(islice(entries, per_line)):
        text += f"    {', '.join(line)},\n"
    return text + "};\n"


def _literal(weight: float | complex) -> str:
    """Hexadecimal, since C lets a compiler round a decimal literal to the wrong neighbour."""
    if isinstance(weight, complex):
        return f"{_literal(weight.real)} + {_literal(weight.imag)} * _Complex_I"
    return weight.hex() if weight else "0.0"
