"""The filter file: a NumPy ``.npz`` archive with a JSON header. See docs/filter-file.md."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from functools import cache
from tokenize import TokenError
from typing import Any

import numpy as np
from scipy import sparse

from evdesign._base.atomic import atomic_write
from evdesign._base.checks import as_integer
from evdesign._base.types import Array, PathLike, Sparse
from evdesign.filters.arma import ARMAFilter
from evdesign.filters.bank import FilterBank
from evdesign.filters.base import Filter
from evdesign.filters.fir import FIRFilter

FORMAT = "evdesign-filter"
FORMAT_VERSION = 1
_MOST_BYTES = 16 * 2**30
_MOST_NODES = 10**8
_CSR_PARTS = ("data", "indices", "indptr")

# What zipfile, NumPy and the filters' own checks raise on a damaged archive.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, OSError, LookupError, MemoryError, OverflowError,
    RuntimeError, SyntaxError, TokenError, TypeError, ValueError,
)  # fmt: skip


class _RefusalError(ValueError):
    """The file is intact, but not one that this release opens."""


def save(saved: Filter | FilterBank, path: PathLike) -> None:
    """Write a filter or a bank, atomically."""
    arrays: dict[str, Any] = {}
    names: dict[int, str] = {}

    def store(values: Sparse | Array) -> str:
        if id(values) not in names:
            name = names[id(values)] = f"w{len(names)}"
            if isinstance(values, np.ndarray):
                arrays[name] = values
            else:
                for part in _CSR_PARTS:
                    arrays[f"{name}.{part}"] = getattr(values, part)
        return names[id(values)]

    header: dict[str, Any] = {
        "format": FORMAT,
        "version": FORMAT_VERSION,
        "family": saved.family,
        "nodes": saved.nodes,
        "labels": saved.labels,
    }
    if isinstance(saved, ARMAFilter):
        header |= {
            "kind": "arma",
            "rate": saved.rate,
            "feedback": store(saved.feedback),
            "feedforward": store(saved.feedforward),
        }
    else:
        assert isinstance(saved, FIRFilter | FilterBank)
        members = saved if isinstance(saved, FilterBank) else [saved]
        header |= {
            "kind": "bank" if isinstance(saved, FilterBank) else "fir",
            "diffusion": list(map(store, members[0].diffusion)),
            "memory": store(members[0].memory),
            "outputs": [
                {"readout": list(map(store, member.readout)), "taps": store(member.taps)}
                for member in members
            ],
        }
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic_write(path) as stream:
        np.savez(stream, **arrays)


def load(path: PathLike) -> FIRFilter | ARMAFilter | FilterBank:
    """Read a filter that `save` wrote. Nothing in the file is executed.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, not a filter, or from a newer release.
    """
    with open(path, "rb") as stream:
        if stream.read(2) != b"PK":
            raise ValueError(f"{path} is not an evdesign filter file: it is no .npz archive")
        stream.seek(0)
        try:
            with np.load(stream, allow_pickle=False) as archive:
                if sum(member.file_size for member in archive.zip.infolist()) > _MOST_BYTES:
                    raise _RefusalError(f"unpacks to more than {_MOST_BYTES >> 30} GiB, the limit")
                header = _read_header(archive)
                # NumPy may stop short of a member's end, and so miss its checksum.
                if member := archive.zip.testzip():
                    raise ValueError(f"the checksum of {member} is wrong")
                return _build(header, archive)
        except _RefusalError as refusal:
            raise ValueError(f"{path} {refusal}") from None
        except _DAMAGE as error:
            raise ValueError(f"{path} is truncated or damaged: {error}") from error


def _read_header(archive: Mapping[str, Array]) -> dict[str, Any]:
    raw = np.asarray(archive.get("header", ()))
    text = raw.tobytes() if raw.dtype == np.uint8 else b""
    header = json.loads(text) if FORMAT.encode() in text else None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise _RefusalError("is not an evdesign filter file: it has no filter header")
    if as_integer(header["version"], "version", 1) > FORMAT_VERSION:
        raise _RefusalError(
            f"has format version {header['version']}, which is newer than this release reads "
            f"({FORMAT_VERSION}); upgrade evdesign"
        )
    if as_integer(header["nodes"], "nodes", 1) > _MOST_NODES:
        raise _RefusalError(f"claims {header['nodes']} nodes; the limit is {_MOST_NODES}")
    return header


def _read_matrix(archive: Mapping[str, Array], name: str, nodes: int) -> Sparse:
    """Check every index, because compiled products trust them."""
    data, indices, indptr = (np.asarray(archive[f"{name}.{part}"]) for part in _CSR_PARTS)
    if indices.dtype.kind not in "iu" or indptr.dtype.kind not in "iu":
        raise ValueError(f"the indices of {name} must be integers")
    if np.any(indptr[1:] < indptr[:-1]):  # SciPy skips this check if the last one is 0
        raise ValueError(f"the row pointers of {name} must not decrease")
    result = sparse.csr_array((data, indices, indptr), shape=(nodes, nodes))
    result.check_format(full_check=True)
    return result


def _build(
    header: dict[str, Any], archive: Mapping[str, Array]
) -> FIRFilter | ARMAFilter | FilterBank:
    nodes = header["nodes"]
    common = {"family": str(header["family"]), "labels": header["labels"]}

    @cache
    def matrix(name: str) -> Sparse:
        return _read_matrix(archive, name, nodes)

    if header["kind"] == "arma":
        feedback, feedforward = matrix(header["feedback"]), matrix(header["feedforward"])
        return ARMAFilter(feedback, feedforward, rate=header["rate"], **common)
    members = [
        FIRFilter(
            nodes,
            diffusion=list(map(matrix, header["diffusion"])),
            memory=archive[header["memory"]],
            readout=list(map(matrix, output["readout"])),
            taps=archive[output["taps"]],
            **common,
        )
        for output in header["outputs"]
    ]
    if header["kind"] == "bank":
        return FilterBank(members)
    if header["kind"] != "fir" or len(members) != 1:
        raise ValueError(f"unknown kind of filter {header['kind']!r}")
    return members[0]
