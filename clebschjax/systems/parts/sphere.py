"""Real functions on the sphere, as spherical-harmonic coefficients or on a grid.

Coefficients have shape (..., degrees, degrees) and are indexed [l, m] for 0 ≤ m ≤ l. Grids have
shape (..., latitudes, longitudes): cell centres from north to south, and eastwards from 0.
"""

from collections.abc import Iterator

import numpy as np


def grid(latitudes: int, longitudes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the latitudes and the longitudes of a grid, in radians."""
    colatitude = np.pi * (np.arange(latitudes) + 0.5) / latitudes
    return np.pi / 2 - colatitude, 2 * np.pi * np.arange(longitudes) / longitudes


def synthesize(coefficients: np.ndarray, latitudes: int, longitudes: int) -> np.ndarray:
    """Return the values of Σ c_lm Y_lm on a grid."""
    degrees = coefficients.shape[-1]
    latitude, longitude = grid(latitudes, longitudes)
    modes = np.zeros((*coefficients.shape[:-2], latitudes, degrees), complex)
    for degree, legendre in enumerate(_legendre(degrees, latitude)):
        modes += coefficients[..., degree, None, :] * legendre
    modes[..., 1:] *= 2  # each order m > 0 stands for −m too
    return (modes @ np.exp(1j * np.outer(np.arange(degrees), longitude))).real


def analyze(values: np.ndarray, degrees: int) -> np.ndarray:
    """Return the coefficients of values on a grid, leaving zero those it is too coarse for."""
    latitudes, longitudes = values.shape[-2:]
    resolved = min(degrees, (latitudes + 1) // 2, (longitudes + 1) // 2)
    modes = np.fft.rfft(values)[..., :resolved] * (2 * np.pi / longitudes)
    latitude, _ = grid(latitudes, longitudes)
    modes *= _fejer_weights(latitude)[:, None]
    coefficients = np.zeros((*values.shape[:-2], degrees, degrees), complex)
    for degree, legendre in enumerate(_legendre(resolved, latitude)):
        coefficients[..., degree, :resolved] = np.sum(modes * legendre, axis=-2)
    return coefficients


def _fejer_weights(latitude: np.ndarray) -> np.ndarray:
    """Return weights that integrate over z every polynomial of degree below their number."""
    k = np.arange(1, len(latitude) // 2 + 1)
    series = np.cos(np.outer(np.pi / 2 - latitude, 2 * k)) @ (1 / (4 * k**2 - 1))
    return 2 * (1 - 2 * series) / len(latitude)


def _legendre(degrees: int, latitude: np.ndarray) -> Iterator[np.ndarray]:
    """Yield for each l the values of Y_lm at longitude 0, with shape (latitudes, degrees).

    The recurrence is on the normalized functions, so nothing overflows at high degree.
    """
    z, radius = np.sin(latitude)[:, None], np.cos(latitude)
    previous, current = np.zeros((2, len(latitude), degrees))
    current[:, 0] = 1 / np.sqrt(4 * np.pi)
    yield current
    for degree in range(1, degrees):
        m = np.arange(degree)
        up, down = (np.sqrt((k**2 - m**2) / (4 * k**2 - 1)) for k in (degree, degree - 1))
        following = np.zeros_like(current)
        following[:, m] = (z * current[:, m] - down * previous[:, m]) / up
        following[:, degree] = -np.sqrt(1 + 0.5 / degree) * radius * current[:, degree - 1]
        previous, current = current, following
        yield current
