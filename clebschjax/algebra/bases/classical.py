"""Recognizing the classical matrix algebras, in any basis."""

import numpy as np

from clebschjax.algebra.numerics import null_space, rank


def is_classical(basis: np.ndarray, tolerance: float) -> bool:
    """Whether orthonormal matrices span gl(N), all that preserves a form, or a traceless part.

    The forms are invertible: symmetric or skew with XᵀJ + JX = 0, or Hermitian with
    X†J + JX = 0. Matrices that preserve one span all of its algebra exactly when there are
    as many of them as that algebra has dimensions.
    """
    dim, size, _ = basis.shape
    is_complex = np.iscomplexobj(basis)
    field = 2 if is_complex else 1
    traceless = bool(np.abs(np.trace(basis, axis1=1, axis2=2)).max() < tolerance)
    if dim == field * (size**2 - traceless):
        return True
    if is_complex and dim == size**2 - traceless and _preserves_form(basis, 1, True, tolerance):
        return True
    return any(
        2 * dim == field * size * (size - parity)
        and _preserves_form(basis, parity, False, tolerance)
        for parity in (1, -1)
    )


def _preserves_form(basis: np.ndarray, parity: int, conjugate: bool, tolerance: float) -> bool:
    """Whether X*J + JX = 0 for an invertible J = parity · J*, where * is † or the transpose."""

    def star(matrix: np.ndarray) -> np.ndarray:
        return (matrix.conj() if conjugate else matrix).swapaxes(-1, -2)

    dim, size, _ = basis.shape
    rng, identity = np.random.default_rng(0), np.eye(size)
    # A few random elements generate a classical algebra, so they determine its form.
    samples = np.tensordot(rng.normal(size=(3, dim)) / np.sqrt(dim), basis, 1)
    equations = [np.kron(star(x), identity) + np.kron(identity, x.T) for x in samples]
    forms = null_space(np.concatenate(equations), tolerance)
    weights = rng.normal(size=len(forms))
    form = (weights @ forms).reshape(size, size) * (np.exp(1j) if conjugate else 1)
    form = form + parity * star(form)
    preserved = np.abs(star(basis) @ form + form @ basis).max() < tolerance
    return bool(preserved) and rank(form, tolerance) == size
