import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from clebschjax import algebras
from clebschjax.algebra.lie_algebra import LieAlgebra
from tests.algebra.bases import random_change

RHO = np.array([[0.5, 0.1j, 0], [-0.1j, 0.3, 0.2], [0, 0.2, 0.2]])
SKEWED = LieAlgebra.from_matrices(
    np.tensordot(random_change(6, 1e4), algebras.se3().matrices.array(), 1)
)


@pytest.mark.parametrize(
    ("g", "matrix", "message"),
    [
        (algebras.u(3), RHO, r"outside u\(3\).*pass -1j \* rho\."),
        (algebras.u(3), 1e-200 * RHO, r"pass -1j \* rho\."),
        (algebras.u(3), [-1j * RHO, RHO], r"matrix\[1\] lies outside"),
        (algebras.u(3), -1j * RHO + 1e-4 * RHO, "0.0001 times its largest entry"),
        (algebras.su(3), RHO, r"-1j \* \(rho - np.trace"),
        (algebras.su(3), -1j * RHO, "Remove its trace"),
        (algebras.u(6), np.eye(6), r"pass -1j \* rho\."),
        (algebras.gl(3), RHO, "form that to_matrix returns"),
        (algebras.se3(), np.eye(4, k=-3), "conjugate transpose"),
    ],
)
def test_a_matrix_outside_the_algebra_is_refused(g, matrix, message):
    with pytest.raises(ValueError, match=message):
        g.from_matrix(matrix)


@pytest.mark.parametrize("g", [algebras.se3(), algebras.u(6), SKEWED], ids=str)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_all_that_to_matrix_returns_is_accepted(g, dtype):
    mus = np.random.default_rng(0).normal(size=(20, g.dim)).astype(dtype)
    mus[0], mus[1] = 0, np.nan
    back = g.from_matrix(g.to_matrix(mus))
    # Each of the terms of a pairing can be off by the condition number times the rounding.
    condition = np.linalg.cond(g.matrices.array().reshape(g.dim, -1))
    assert_allclose(back, mus, atol=g.dim * condition * np.finfo(dtype).eps, rtol=0)


def test_rounding_projection_and_tracing_give_the_pairing():
    g = algebras.u(3)
    expected = np.einsum("ab,iba->i", 1j * RHO, g.matrices.array()).real
    assert_allclose(g.from_matrix((1e-12 - 1j) * RHO), expected, atol=1e-15)
    assert_allclose(g.from_matrix((1 - 1j) * RHO, project=True), expected, atol=1e-15)
    assert_allclose(jax.jit(g.from_matrix)((1 - 1j) * RHO), expected, atol=1e-15)
    with pytest.raises(ValueError, match="lies outside"):
        jax.jit(lambda: g.from_matrix(RHO))()
