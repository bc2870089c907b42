import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from snl_registration.numerics.geometry import nearest_orthogonal, orthonormal_rows
from snl_registration.numerics.graphs import component_labels
from snl_registration.numerics.threads import one_blas_thread, pools


@pytest.mark.parametrize(("size", "edges"), [(1, 0), (50, 30), (900, 800), (5000, 4000)])
def test_components_are_scipys(size, edges):
    first, second = np.random.default_rng(0).integers(size, size=(2, edges))
    graph = sp.csr_matrix((np.ones(edges), (first, second)), (size, size))
    expected = connected_components(graph, directed=False)[1]
    assert np.array_equal(component_labels(first, second, size), expected)


@pytest.mark.parametrize("dim", [2, 3])
def test_orthonormal_rows_are_the_polar_factor(dim):
    matrices = np.random.default_rng(0).normal(size=(20, dim, dim))
    assert np.allclose(orthonormal_rows(matrices), nearest_orthogonal(matrices), atol=1e-8)


def test_blas_is_on_one_thread_until_the_last_solve_ends():
    if not pools():
        pytest.skip("NumPy and SciPy do not use OpenBLAS here")
    with one_blas_thread():  # which restores the real sizes
        for pool in pools():
            pool.resize(2)
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert {pool.size() for pool in pools()} == {1}
        second.__exit__(None, None, None)
        assert {pool.size() for pool in pools()} == {2}


def test_the_formula_for_the_nearest_orthogonal_matrix_in_the_plane_agrees_with_the_svd():
    matrices = np.random.default_rng(0).normal(size=(50, 2, 2))
    left, _, right = np.linalg.svd(matrices)
    assert np.allclose(nearest_orthogonal(matrices), left @ right)
    for singular in (np.zeros((2, 2)), np.outer([1.0, 2.0], [3.0, -1.0])):
        rounded = nearest_orthogonal(singular)
        assert np.allclose(rounded @ rounded.T, np.eye(2))
        assert np.vdot(rounded, singular) == pytest.approx(np.linalg.norm(singular))
