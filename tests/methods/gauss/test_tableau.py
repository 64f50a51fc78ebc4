from fractions import Fraction

import jax
import numpy as np
import pytest

from clebschjax.methods.gauss.tableau import gauss_legendre


@pytest.mark.parametrize("stages", range(1, 9))
def test_the_coefficients_are_those_of_collocation_at_the_gauss_nodes(stages):
    tableau = gauss_legendre(stages, np.dtype(float))
    c, b = tableau.nodes, tableau.weights
    for k in range(1, 2 * stages + 1):
        assert abs(b @ c ** (k - 1) - 1 / k) < 1e-15
    for k in range(1, stages + 1):
        increments = b * c ** (k - 1)
        assert np.abs(tableau.coupling @ increments - c**k / k).max() < 1e-15
        assert np.allclose(tableau.extrapolation @ increments, b * (1 + c) ** (k - 1), rtol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("stages", range(1, 9))
def test_the_rounded_coefficients_are_exactly_symplectic(stages, dtype):
    m = gauss_legendre(stages, np.dtype(dtype)).coupling
    exact = np.array([[Fraction(float(x)) for x in row] for row in m])
    assert m.dtype == dtype
    assert (exact + exact.T == 1).all()


@pytest.mark.parametrize("stages", range(1, 9))
def test_mixing_by_parity_applies_the_same_coefficients(stages):
    tableau = gauss_legendre(stages, np.dtype(float))
    applied = jax.jit(tableau.mix_by_parity)(np.eye(stages))
    assert np.abs(applied - tableau.coupling).max() < 3e-16
