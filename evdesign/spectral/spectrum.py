"""Eigenvalues of a shift: the full decomposition, and cheap bounds for large graphs."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackNoConvergence, eigs

from evdesign._base.types import Array, Sparse

_ROUNDING = 1e-13
# A Jordan block of size 2 shows as a condition number near 1e8, so stay well below that.
_WORST_CONDITION = 1e6
_DENSE_EIGENVALUES = 1000
_LANCZOS_STEPS = 300
# After 300 steps from a random start, the chance that Lanczos is further than this share of
# the interval from an end is below 1e-7 (the bound of Kuczyński and Woźniakowski).
_LANCZOS_MARGIN = 2e-3


@dataclass(frozen=True, eq=False)
class Spectrum:
    """S = U diag(frequencies) U⁻¹, with the frequencies in ascending order.

    Complex frequencies are ordered by modulus. Those equal up to rounding are exactly equal.
    """

    frequencies: Array
    modes: Array
    inverse: Array
    unitary: bool

    def operator(self, gains: Array) -> Array:
        """Return U diag(gains) U⁻¹, as a real matrix where it is real up to rounding."""
        matrix = (self.modes * gains) @ self.inverse
        if np.iscomplexobj(matrix) and np.abs(matrix.imag).max() <= 1e-10 * np.abs(matrix).max():
            return matrix.real.copy()
        return matrix

    def gains(self, matrix: Array) -> Array:
        """Return the diagonal of U⁻¹ `matrix` U."""
        return np.einsum("ij,ji->i", self.inverse, matrix @ self.modes)


def hermitian_form(matrix: Sparse) -> tuple[Sparse, Array] | None:
    """Find d > 0 for which diag(d) S diag(d)⁻¹ is Hermitian. Return that matrix and d.

    This covers undirected graphs, with d = 1, and their random walks.
    """
    nodes = matrix.shape[0]
    adjoint = matrix.conj().T.tocsr()
    if abs(matrix - adjoint).max() <= _ROUNDING / 10 * abs(matrix).max():
        return matrix, np.ones(nodes)
    if ((matrix != 0) != (adjoint != 0)).nnz:
        return None
    # Along a spanning tree of each component, every edge fixes the ratio of its two ends.
    links = matrix != 0
    roots = np.unique(csgraph.connected_components(links)[1], return_index=True)[1]
    depth, parent, _ = csgraph.dijkstra(
        links, indices=roots, unweighted=True, min_only=True, return_predecessors=True
    )
    child = np.argsort(depth)[len(roots) :]
    logs = np.zeros(nodes)
    if len(child):
        ratios = np.log(np.abs(matrix[parent[child], child] / matrix[child, parent[child]])) / 2
        for node, ratio in zip(child, ratios, strict=True):
            logs[node] = logs[parent[node]] + ratio
    if np.ptp(logs) > np.log(_WORST_CONDITION):
        return None
    scale = np.exp(logs)
    similar = (sparse.diags_array(scale) @ matrix @ sparse.diags_array(1 / scale)).tocsr()
    if abs(similar - similar.conj().T).max() > _ROUNDING * abs(similar).max():
        return None
    return similar, scale


def decompose(matrix: Sparse, hermitian: tuple[Sparse, Array] | None) -> Spectrum:
    """Diagonalise a shift, or explain why that is not safe."""
    if hermitian is not None:
        similar, scale = hermitian
        values, vectors = linalg.eigh(similar.toarray(), driver="evd")
        modes, inverse = vectors / scale[:, None], vectors.conj().T * scale
        return _spectrum(values, modes, inverse, unitary=bool(np.all(scale == 1)))
    size = abs(matrix).max()
    unit = matrix / size
    if abs(unit @ unit.conj().T - unit.conj().T @ unit).max() <= _ROUNDING:
        # For a normal matrix the Schur vectors are eigenvectors, and stay orthonormal.
        triangle, modes = linalg.schur(unit.toarray(), output="complex")
        if np.abs(np.triu(triangle, 1)).max() <= 1e3 * _ROUNDING:
            return _spectrum(size * triangle.diagonal(), modes, modes.conj().T, unitary=True)
    values, modes = linalg.eig(unit.toarray())
    singular = linalg.svdvals(modes)
    if singular[0] > _WORST_CONDITION * singular[-1]:
        raise ValueError(
            "the shift cannot be diagonalised safely: it is defective or nearly so (the condition "
            f"number of its eigenvectors is above {_WORST_CONDITION:.0e}). It has no reliable "
            "frequencies; give the target as a matrix, with a family that is not shift-invariant"
        )
    return _spectrum(size * values, modes, linalg.inv(modes), unitary=False)


def _spectrum(values: Array, modes: Array, inverse: Array, unitary: bool) -> Spectrum:
    rounding = _ROUNDING * np.abs(values).max()
    frequencies = _merge_close(values.real, rounding)
    if np.abs(values.imag).max() > rounding:
        frequencies = frequencies + 1j * _merge_close(values.imag, rounding)
        order = np.lexsort((np.angle(frequencies), _merge_close(np.abs(frequencies), rounding)))
    else:
        order = np.argsort(frequencies, kind="stable")
    parts = frequencies[order], modes[:, order], inverse[order]
    for part in parts:
        part.flags.writeable = False
    return Spectrum(*parts, unitary)


def _merge_close(values: Array, rounding: float) -> Array:
    """Give one value to those that differ by rounding, so a sharp response treats them alike."""
    order = np.argsort(values)
    group = np.empty(len(values), int)
    group[order] = np.r_[0, np.cumsum(np.diff(values[order]) > rounding)]
    means = np.bincount(group, values) / np.bincount(group)
    return np.where(np.abs(means) <= rounding, 0.0, means)[group]


def extreme_eigenvalues(hermitian: Sparse) -> tuple[float, float]:
    """The least and greatest eigenvalue. On a large graph they may fall slightly inside."""
    size = float(abs(hermitian).max()) or 1.0
    unit = hermitian / size
    if unit.shape[0] <= _DENSE_EIGENVALUES:
        values = linalg.eigvalsh(unit.toarray())
    else:
        values = _ritz_values(unit)
    return size * float(values[0]), size * float(values[-1])


def enclosing_interval(hermitian: Sparse) -> tuple[float, float]:
    """An interval that holds every eigenvalue: a short one makes Chebyshev terms explode."""
    low, high = extreme_eigenvalues(hermitian)
    if hermitian.shape[0] > _DENSE_EIGENVALUES:
        margin = _LANCZOS_MARGIN * (high - low)
        centres = hermitian.diagonal().real
        radii = abs(hermitian).sum(axis=1) - np.abs(centres)  # Gershgorin's discs
        low = max(low - margin, float((centres - radii).min()))
        high = min(high + margin, float((centres + radii).max()))
    if high - low <= _ROUNDING * abs(high):  # a multiple of the identity
        return low, low + (abs(low) or 1.0)
    return low, high


def _ritz_values(hermitian: Sparse) -> Array:
    """Plain Lanczos. Its cost is fixed, where ARPACK stalls on the crowded spectrum of a grid."""
    vector = np.random.default_rng(0).standard_normal(hermitian.shape[0])
    vector /= np.linalg.norm(vector)
    previous, diagonal, beside = np.zeros_like(vector), [], [0.0]
    for _ in range(_LANCZOS_STEPS):
        image = hermitian @ vector - beside[-1] * previous
        diagonal.append(np.vdot(vector, image).real)
        image -= diagonal[-1] * vector
        beside.append(float(np.linalg.norm(image)))
        if beside[-1] <= 1e-10:
            break
        previous, vector = vector, image / beside[-1]
    return linalg.eigvalsh_tridiagonal(np.array(diagonal), np.array(beside[1:-1]))


def spectral_radius(matrix: Sparse, hermitian: tuple[Sparse, Array] | None) -> float:
    """The largest modulus of an eigenvalue."""
    if hermitian is not None:
        return max(map(abs, extreme_eigenvalues(hermitian[0])))
    # Arcs between strong components change no eigenvalue, but ruin their accuracy.
    component = csgraph.connected_components(matrix != 0, connection="strong")[1]
    sizes = np.bincount(component)
    radius = float(np.abs(matrix.diagonal()[sizes[component] == 1]).max(initial=0))
    for members in np.split(np.argsort(component), np.cumsum(sizes)[:-1]):
        if len(members) > 1:
            radius = max(radius, _component_radius(matrix[members][:, members]))
    return radius


def _component_radius(block: Sparse) -> float:
    size = float(abs(block).sum(axis=1).max())
    if block.shape[0] <= _DENSE_EIGENVALUES:
        return size * float(np.abs(linalg.eigvals(block.toarray() / size)).max())
    start = np.random.default_rng(0).standard_normal(block.shape[0])
    try:
        top = eigs(block / size, 1, v0=start, tol=1e-10, maxiter=200, return_eigenvectors=False)
    except ArpackNoConvergence:  # as on a long cycle: fall back on the norm, an upper bound
        return size
    return size * float(abs(top[0]))
