"""A well-conditioned basis for an algebra, in which ranks can be decided reliably.

Ranks and null spaces do not depend on the basis, but their numerical values do: a basis of
condition number κ squeezes singular values by powers of κ. So whatever is computed from the
constants is computed in a basis that makes them as evenly sized as the algebra allows.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg

from clebschjax.algebra.axioms import jacobi_defect
from clebschjax.algebra.lie_algebra import LieAlgebra

_EPS = float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class Balanced:
    """An algebra in the basis F = exp(stretch) · diag(2^exponents) · E.

    Attributes:
        c: The structure constants in the basis F. The largest is of order one.
        exponents: Integers, so that this part of the change of basis is exact.
        stretch: A symmetric matrix, which is zero unless the basis E is skewed.
        noise: An estimate of the rounding error in `c`.
    """

    c: np.ndarray
    exponents: np.ndarray
    stretch: np.ndarray
    noise: float

    @property
    def tolerance(self) -> float:
        """Below this, a singular value of a matrix made from `c` counts as zero."""
        # Three digits above the noise, and at least three below the true ones, of order one.
        return float(np.clip(1e3 * self.noise, 1e-9, 1e-3))

    def stretching(self, power: int = 1) -> np.ndarray:
        """exp(power · stretch)."""
        return scipy.linalg.expm(power * self.stretch)


@lru_cache(maxsize=64)
def balance(algebra: LieAlgebra) -> Balanced:
    """Find a well-conditioned basis, by powers of two alone where those are enough."""
    c = algebra.structure_constants
    exponents, stretch = _even_exponents(c), np.zeros(c.shape[:2])
    if not c.any():
        return Balanced(c, exponents, stretch, _EPS)
    error = _rounding_error(rescaled(c, exponents))
    stretch = _least_norm_stretch(rescaled(c, exponents), error)
    if np.allclose(stretch, np.diag(stretch.diagonal())):
        exponents += np.rint(stretch.diagonal() / np.log(2)).astype(int)
        stretch = np.zeros_like(stretch)

    change = scipy.linalg.expm(stretch)
    c, error = _rebased(rescaled(c, exponents), change), _rebased(error, change)
    shift = -int(np.rint(np.log2(np.abs(c).max())))
    noise = max(_EPS, jacobi_defect(c)[0])
    if stretch.any():
        noise = max(noise, np.abs(error).max() / np.abs(c).max())
    return Balanced(np.ldexp(c, shift), exponents + shift, stretch, noise)


def _rebased(c: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The constants in the basis F_a = change[a, i] E_i."""
    c = change @ np.tensordot(change, c, 1) @ np.linalg.inv(change)
    return (c - c.swapaxes(0, 1)) / 2


def rescaled(c: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """The constants in the basis F_i = 2^exponents[i] E_i, with no rounding."""
    return np.ldexp(c, exponents[:, None, None] + exponents[:, None] - exponents)


def _rounding_error(c: np.ndarray) -> np.ndarray:
    """A random antisymmetric array of the size of the errors in `c`."""
    error = np.random.default_rng(0).uniform(-0.5, 0.5, c.shape)
    return (error - error.swapaxes(0, 1)) * np.abs(c).max() * max(_EPS, jacobi_defect(c)[0])


def _even_exponents(c: np.ndarray) -> np.ndarray:
    """Scales for the basis that bring the nonzero constants nearest to one, in logarithm."""
    identity = np.eye(len(c))
    uniform = np.full(len(c), 1 - np.frexp(np.abs(c).max())[1], dtype=int)
    c = rescaled(c, uniform)
    i, j, k = np.nonzero(c)
    effect = identity[i] + identity[j] - identity[k]
    exponents = np.rint(np.linalg.lstsq(effect, -np.log2(np.abs(c[i, j, k])))[0]).astype(int)
    # If the small constants were rounding errors, magnifying them breaks the Jacobi identity.
    # Scales within 2⁴ of each other decide no rank, so such a basis is left as it is.
    genuine = jacobi_defect(rescaled(c, exponents))[0] <= max(1e-12, 10 * jacobi_defect(c)[0])
    return uniform + exponents if genuine and np.ptp(exponents) > 4 else uniform


def _least_norm_stretch(c: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Descend the norm of the constants over all bases, for as long as that evens them out.

    Unless the algebra is semisimple the norm falls for ever, and the descent goes on to magnify
    the rounding `error`. What levels off is the slope, which measures how uneven the constants
    are. So the descent ends with the first basis whose slope is close to the least.
    """
    change, path = np.eye(len(c)), []
    for _ in range(400):
        inputs, outputs = np.tensordot(c, c, ((1, 2), (1, 2))), np.tensordot(c, c, ((0, 1), (0, 1)))
        gradient = (2 * inputs - outputs) / np.sum(c**2)
        slope = np.sum(gradient**2)
        path.append((slope, change))
        # No basis has a slope below 1/n. Errors of 1e-4 are near the most that `tolerance` allows.
        if slope < 1.01 / len(c) or np.abs(error).max() > 1e-4 * np.abs(c).max():
            break
        step = scipy.linalg.expm(-0.25 * gradient / slope)
        c, error, change = _rebased(c, step), _rebased(error, step), step @ change
        size = np.abs(c).max()
        c, error = c / size, error / size
    least = min(slope for slope, _ in path)
    change = next(change for slope, change in path if slope <= 1.02 * least)
    # A rotation of the new basis changes nothing, so only the symmetric polar factor is kept.
    _, values, axes = np.linalg.svd(change)
    return axes.T * (np.log(values) - np.log(values).mean()) @ axes
