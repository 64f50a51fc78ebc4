import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

from clebschjax import algebras
from clebschjax.algebra.lie_algebra import LieAlgebra
from tests.algebra.bases import random_change


def basis_of(g):
    return g.matrices.array()


def complexified(g):
    return np.concatenate([basis_of(g), 1j * basis_of(g)])


def disguised(basis):
    """The same algebra, with its matrices mixed and conjugated."""
    n, size, _ = basis.shape
    similarity = random_change(size, 5, seed=1)
    return np.tensordot(random_change(n, 20), similarity @ basis @ np.linalg.inv(similarity), 1)


CLASSICAL = {
    "so(2)": basis_of(algebras.so(2)),
    "so(3,1)": basis_of(algebras.so(3, 1)),
    "su(3)": basis_of(algebras.su(3)),
    "u(2)": basis_of(algebras.u(2)),
    "su(1,1)": basis_of(algebras.su(2)) * np.array([1j, 1j, 1])[:, None, None],
    "sp(4)": basis_of(algebras.sp(4)),
    "sl(3)": basis_of(algebras.sl(3)),
    "gl(2)": basis_of(algebras.gl(2)),
    "sl(2,C)": complexified(algebras.sl(2)),
    "so(3,C)": complexified(algebras.so(3)),
}
OTHERS = {
    "se(2)": basis_of(algebras.se2()),
    "se(3)": basis_of(algebras.se3()),
    "heisenberg": basis_of(algebras.heisenberg()),
    "so(3) in 4×4": np.pad(basis_of(algebras.so3()), ((0, 0), (0, 1), (0, 1))),
    "adjoint su(3)": algebras.su(3).structure_constants.swapaxes(1, 2),
    "triangular": basis_of(algebras.gl(2))[[0, 1, 3]],
}


@pytest.mark.parametrize("name", [*CLASSICAL, *OTHERS])
def test_classical_algebras_are_recognized_in_any_basis(name):
    basis = (CLASSICAL | OTHERS)[name]
    for matrices in (basis, disguised(basis), 1e-30 * basis):
        assert LieAlgebra.from_matrices(matrices).matrices.isospectral == (name in CLASSICAL)


@pytest.mark.parametrize("name", ["su(3)", "so(3,1)", "sl(2,C)", "se(3)"])
def test_constants_and_matrices_of_a_disguised_basis(name):
    basis = disguised((CLASSICAL | OTHERS)[name])
    g = LieAlgebra.from_matrices(basis)
    products = basis[:, None] @ basis
    commutators = np.tensordot(g.structure_constants, basis, 1)
    assert_allclose(commutators, products - products.swapaxes(0, 1), atol=1e-10)

    x, mu = np.random.default_rng(0).normal(size=(2, g.dim))
    moved = expm(0.01 * np.tensordot(x, g.structure_constants, 1)) @ mu
    w = np.asarray(g.to_matrix([mu, moved]))
    assert_allclose(np.einsum("ab,iab->i", w[0].conj(), basis).real, mu, atol=1e-12)
    assert_allclose(g.from_matrix(w), [mu, moved], atol=1e-12)
    if name in CLASSICAL:
        assert_allclose(np.poly(w[0]), np.poly(w[1]), atol=1e-12)


def test_a_large_basis_uses_matrix_products():
    basis = disguised(basis_of(algebras.su(6)))
    g = LieAlgebra.from_matrices(basis)
    x, y, mu = np.random.default_rng(0).normal(size=(3, g.dim))
    a, b, bracket = np.tensordot([x, y, g.bracket(x, y)], basis, 1)
    assert_allclose(bracket, a @ b - b @ a, atol=1e-9)
    assert_allclose(g.coadjoint(x, mu) @ y, mu @ g.bracket(x, y))


def test_simple_constants_are_exact():
    similarity = random_change(3, 2)
    g = LieAlgebra.from_matrices(similarity @ basis_of(algebras.so3()) @ np.linalg.inv(similarity))
    assert_array_equal(g.structure_constants, np.cross(np.eye(3)[:, None], np.eye(3)))


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        (basis_of(algebras.gl(2))[:3], r"do not close.*\[basis\[1\], basis\[2\]\]"),
        (1e-30 * basis_of(algebras.so3())[:2], "do not close"),
        (1j * basis_of(algebras.su(2)), "Hermitian generators"),
        (basis_of(algebras.so3())[[0, 1, 2, 1]], r"dependent.*\[1, 3\]"),
        (np.ones((2, 1, 1)), r"dependent.*\[0, 1\]"),
        (np.zeros((1, 2, 2)), "dependent"),
        (np.full((1, 2, 2), np.inf), "finite"),
        (np.eye(3), r"\(n, N, N\)"),
        (np.broadcast_to(0.0, (10**4,) * 3), "limited to 1024"),
    ],
)
def test_bad_matrices(basis, message):
    with pytest.raises(ValueError, match=message):
        LieAlgebra.from_matrices(basis)


@pytest.mark.parametrize("size", [2, 7])
def test_the_matrices_read_as_an_array(size):
    """su(N) starts with the Pauli matrices in its corner, and tr(E_i† E_j) = δ_ij/2."""
    matrices, dim = algebras.su(size).matrices, size**2 - 1
    pauli = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    array = np.asarray(matrices)
    assert (len(matrices), matrices.shape, array.shape) == (dim, *[(dim, size, size)] * 2)
    assert_array_equal(array[:3, :2, :2], -0.5j * pauli)
    assert_allclose(np.einsum("iab,jab->ij", array.conj(), array), np.eye(dim) / 2, atol=1e-15)
    for read in jnp.asarray, np.array, list:
        assert_array_equal(read(matrices), array)
    for key in -1, np.s_[1::2], np.s_[:0], [2, 0], np.s_[:, 0, 1], np.s_[..., 0], array != 0:
        assert_array_equal(matrices[key], array[key], strict=True)
    for key in (-1, 0, 1), (1, [0, 1]), np.s_[0, :, [1]], np.s_[1:, [0], [1]], (), ([0, 1], 0):
        assert_array_equal(matrices[key], array[key], strict=True)
    assert (matrices == array).all()
    with pytest.raises(IndexError):
        matrices[dim]


def test_writing_to_the_matrices_leaves_the_algebra_alone():
    matrices = algebras.so3().matrices
    np.asarray(matrices)[:] = matrices[0][:] = 0
    assert_array_equal(matrices[0] @ [0, 1, 0], np.cross([1, 0, 0], [0, 1, 0]))
    with pytest.raises(ValueError, match="copy=False"):
        np.asarray(matrices, copy=False)


def test_a_large_basis_forms_only_the_matrices_that_are_asked_for():
    matrices = algebras.su(256).matrices
    assert (np.ndim(matrices), np.shape(matrices)) == (3, (65535, 256, 256))
    assert_array_equal([matrices[0, 0, 1], *matrices[1:3, 0, 1]], [-0.5j, -0.5, 0])
    assert_allclose(matrices[-1], -1j * np.diag([1] * 255 + [-255]) / np.sqrt(2 * 255 * 256))
    with pytest.raises(ValueError, match="Take fewer"):
        np.asarray(matrices)
