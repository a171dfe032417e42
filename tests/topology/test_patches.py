"""Patches and hops, against SciPy's shortest paths and indexing."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import csgraph

from evdesign.topology.patches import Patches, hops_upstream, with_diagonal


@given(st.integers(0, 10_000), st.integers(0, 5), st.integers(1, 70))
def test_a_patch_holds_the_nodes_within_reach(seed, most, count):
    matrix = sparse.random_array((90, 90), density=0.02, rng=seed, format="csr")
    rows = np.random.default_rng(seed).permutation(90)[:count]
    distances = csgraph.dijkstra(matrix, indices=rows, unweighted=True)
    patches = Patches(matrix)
    nodes, hops = patches.around(rows, most)
    assert np.array_equal(nodes, np.flatnonzero(distances.min(axis=0) <= most))
    assert np.array_equal(hops, distances.min(axis=0)[nodes])
    assert np.array_equal(
        patches.cut(nodes[::-1]).toarray(), matrix[nodes[::-1]][:, nodes[::-1]].toarray()
    )
    support, diagonal = with_diagonal(matrix)
    assert np.array_equal(support.data[diagonal], matrix.diagonal())
    assert np.array_equal(hops_upstream(support, rows, most), distances.clip(max=most + 1))
