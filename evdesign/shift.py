"""The shift operator: the matrix that says who hears whom."""

import sys
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse import csgraph

from evdesign._base.checks import as_labels, as_sparse, check_choice, check_dense_size
from evdesign._base.types import Array, Sparse
from evdesign.filters.base import as_signals
from evdesign.graph import Graph
from evdesign.spectral.spectrum import (
    Spectrum,
    decompose,
    enclosing_interval,
    hermitian_form,
    spectral_radius,
)

KINDS = ("laplacian", "normalized", "adjacency", "random-walk")


class Shift:
    """A square matrix S in which S[i, j] ≠ 0 means that node i hears node j.

    ``Shift(matrix)`` takes a copy of the matrix as it is; `from_adjacency` builds one.

    Attributes
    ----------
    matrix : scipy.sparse.csr_array
    nodes : int
    labels : tuple of str or None
    positions : ndarray or None
        Coordinates of the nodes, for plots.

    Examples
    --------
    >>> shift = Shift.from_adjacency([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    >>> shift.frequencies.round(3).tolist()
    [0.0, 0.333, 1.0]
    """

    def __init__(
        self, matrix: Any, *, labels: Iterable[Any] | None = None, positions: Array | None = None
    ) -> None:
        self.matrix = as_sparse(matrix, "shift")
        self.matrix.data.flags.writeable = False  # what is cached below must stay true
        self.nodes: int = self.matrix.shape[0]
        self.labels = as_labels(labels, self.nodes)
        self.positions = positions
        self._is_laplacian = False

    @classmethod
    def from_adjacency(
        cls,
        adjacency: Any,
        kind: str = "laplacian",
        scale: bool = True,
        *,
        labels: Iterable[Any] | None = None,
    ) -> "Shift":
        """Build a shift from an array, a sparse matrix, or a Graph, NetworkX or PyGSP graph.

        Parameters
        ----------
        kind : str
            ``"laplacian"``: D − A. ``"normalized"``: I − D^−½ A D^−½. ``"adjacency"``: A.
            ``"random-walk"``: D⁻¹A. D holds the row sums of \\|A\\|, which keeps the Laplacian of
            a signed or complex undirected graph positive semidefinite.
        scale : bool
            Divide by the spectral radius, so that a Laplacian's frequencies lie in [0, 1].
            Where that radius is zero, divide by the largest row sum of \\|S\\|.
        labels : iterable, optional
            Names of the nodes. A graph object brings its own.
        """
        if isinstance(kind, str):
            kind = kind.replace("_", "-").replace("normalised", "normalized")
        check_choice(kind, "kind of shift", KINDS)
        weights, own_labels, positions = _unpack(adjacency) or (adjacency, None, None)
        matrix = _shift_matrix(as_sparse(weights, "adjacency"), kind)
        if scale and matrix.nnz:
            norm = abs(matrix).sum(axis=1).max()
            radius = spectral_radius(matrix, hermitian_form(matrix))
            matrix = matrix / (radius if radius > 1e-12 * norm else norm)
        shift = cls(matrix, labels=own_labels if labels is None else labels, positions=positions)
        shift._is_laplacian = kind in ("laplacian", "normalized")
        return shift

    @cached_property
    def support(self) -> Sparse:
        """The pattern of S + I, as a Boolean matrix: where a weight may be non-zero."""
        pattern = sparse.csr_array((self.matrix != 0) + sparse.eye_array(self.nodes, dtype=bool))
        pattern.sum_duplicates()
        return pattern

    @cached_property
    def spectrum(self) -> Spectrum:
        """The eigendecomposition. A `ValueError` says when it cannot be trusted."""
        check_dense_size(self.nodes, "an eigendecomposition")
        return decompose(self.matrix, self.hermitian_form)

    @property
    def frequencies(self) -> Array:
        """The eigenvalues, ascending; by modulus if they are complex."""
        return self.spectrum.frequencies

    def gft(self, x: ArrayLike) -> Array:
        """The graph Fourier transform, U⁻¹x, of signals of shape (N,) or (N, signals)."""
        return self.spectrum.inverse @ as_signals(x, self.nodes, self.matrix.dtype)

    def igft(self, coefficients: ArrayLike) -> Array:
        """The inverse graph Fourier transform."""
        return self.spectrum.modes @ as_signals(
            coefficients, self.nodes, self.matrix.dtype, "coefficients"
        )

    def __repr__(self) -> str:
        return f"Shift(nodes={self.nodes}, links={self.support.nnz - self.nodes})"

    @cached_property
    def hermitian_form(self) -> tuple[Sparse, Array] | None:
        return hermitian_form(self.matrix)

    @cached_property
    def interval(self) -> tuple[float, float] | None:
        """Bounds on the spectrum, where it is known to be real."""
        if self.hermitian_form is None:
            return None
        low, high = enclosing_interval(self.hermitian_form[0])
        # A response may be singular just below zero, where a Laplacian has no frequency.
        return (max(low, 0.0) if self._is_laplacian else low), high

    @cached_property
    def radius(self) -> float:
        return spectral_radius(self.matrix, self.hermitian_form)

    @cached_property
    def hops(self) -> Array:
        """How many hops j is upstream of i; N where no path leads from j to i."""
        check_dense_size(self.nodes, "the table of hops")
        hops = csgraph.dijkstra(self.support, unweighted=True)
        return np.minimum(hops, self.nodes).astype(np.int16)

    def on_support(self, values: Array) -> Sparse:
        """The matrix that has `values` at the entries of the support, in CSR order."""
        pattern = self.support
        return sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape, copy=True)


def as_shift(shift: Any) -> Shift:
    """Take a bare matrix unchanged, and a graph as its scaled Laplacian."""
    if isinstance(shift, Shift):
        return shift
    return Shift.from_adjacency(shift) if _unpack(shift) else Shift(shift)


def _unpack(graph: Any) -> tuple[Any, Iterable[Any] | None, Array | None] | None:
    """The adjacency, labels and positions of a graph object, or None for anything else."""
    if isinstance(graph, Graph):
        return graph.adjacency, graph.labels, graph.positions
    # A caller who holds such a graph has imported its package. Both keep sources in rows.
    networkx, pygsp = sys.modules.get("networkx"), sys.modules.get("pygsp")
    if networkx and isinstance(graph, networkx.Graph):
        if not len(graph):
            raise ValueError("the graph is empty: it must have at least one node")
        places = list(networkx.get_node_attributes(graph, "pos").values())
        positions = np.array(places) if len(places) == len(graph) else None
        return networkx.to_scipy_sparse_array(graph).T, list(graph), positions
    if pygsp and isinstance(graph, pygsp.graphs.Graph):
        return graph.W.T, None, getattr(graph, "coords", None)
    return None


def _shift_matrix(adjacency: Sparse, kind: str) -> Sparse:
    if kind == "adjacency":
        return adjacency
    if kind == "laplacian":
        adjacency = adjacency - sparse.diags_array(adjacency.diagonal())  # loops cancel in D − A
    degree = abs(adjacency).sum(axis=1)
    safe_degree = np.where(degree > 0, degree, 1)
    if kind == "random-walk":  # a walker with nowhere to go stays
        matrix = sparse.diags_array(1 / safe_degree) @ adjacency
        return as_sparse(matrix + sparse.diags_array((degree == 0).astype(float)), "shift")
    matrix = sparse.diags_array(degree) - adjacency
    if kind == "normalized":
        # A node that hears nobody is scaled by what it sends, so its arcs stay in proportion.
        sent = abs(adjacency).sum(axis=0)
        root = sparse.diags_array(np.where((degree == 0) & (sent > 0), sent, safe_degree) ** -0.5)
        matrix = root @ matrix @ root
    return as_sparse(matrix, "shift")
