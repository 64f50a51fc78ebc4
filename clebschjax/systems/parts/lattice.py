"""Sites with positions, and the bonds between them."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from clebschjax.algebra.numerics import fingerprint, frozen
from clebschjax.algebra.structure import Keyed
from clebschjax.core.arrays import constant_array, integer, require_finite
from clebschjax.systems.parts.checks import checked_ends, checked_shape

Shape = int | Sequence[int]
Ends = bool | Sequence[bool]

# Distances that agree this well are one shell, so that four digits of √3 are enough.
_SAME = 1e-3
_WHOLE = 1e-2  # In waves. A count this near an integer is whole, so corners may be rounded.
_HEXAGONAL = np.array([[1.0, 0.0], [0.5, math.sqrt(0.75)]])


class Lattice(Keyed):
    """Sites with positions, and bonds between them. Equal parts make equal lattices.

    Args:
        positions: shape (sites, d).
        bonds: pairs (i, j) of sites, with shape (bonds, 2). List each bond once.

    Attributes:
        positions, bonds: as above, and read-only.
        displacements: the vector from i to j of each bond. That of a bond across a periodic edge
            goes to the image of j.
        kinds: for each bond, which one of the unit cell it repeats. So `values[lattice.kinds]`
            gives all the bonds the values of one cell's.
        shells: for each bond, 0 if it is among the shortest, 1 if among the next, and so on.

    Example:
        >>> lattice = cj.systems.Lattice.kagome((4, 4))
        >>> lattice.positions.shape, lattice.bonds.shape
        ((48, 2), (96, 2))
    """

    def __init__(self, positions: ArrayLike, bonds: ArrayLike) -> None:
        self.positions = _points(positions, "positions", "(sites, d)")
        self.bonds = _pairs(bonds, len(self.positions), 0)
        self.displacements = frozen(np.diff(self.positions[self.bonds], axis=1)[:, 0])
        self.kinds = frozen(np.arange(len(self.bonds)))
        self._cell: tuple[np.ndarray, tuple[int, ...], tuple[bool, ...]] | None = None
        self._key = fingerprint(self.positions), fingerprint(self.bonds)

    @classmethod
    def from_cell(
        cls,
        vectors: ArrayLike,
        shape: Shape,
        *,
        sites: ArrayLike | None = None,
        bonds: ArrayLike | None = None,
        shells: int = 1,
        periodic: Ends = True,
    ) -> Self:
        """Repeat a unit cell. The sites are numbered as an array of shape (*shape, sites) is.

        Args:
            vectors: the primitive vectors, as rows.
            shape: the number of cells along each, or one number for all.
            sites: the Cartesian positions of a cell's sites. By default it has one, at the origin.
            bonds: rows (a, b, n₁, n₂, …), from a cell's site a to the site b of the cell that is
                n₁, n₂, … further along the vectors. By default they follow from `shells`.
            shells: 1 for bonds to the nearest neighbours, 2 for the next nearest too, and so on.
            periodic: whether the lattice closes on itself, along all vectors or along each.
        """
        vectors = _points(vectors, "vectors", "(axes, d)")
        (axes, dim), shells = vectors.shape, integer(shells, "shells", minimum=1)
        if np.linalg.matrix_rank(vectors) < axes:
            raise ValueError(f"vectors must be linearly independent, but got {vectors.tolist()}.")
        sizes = checked_shape(shape, minimum=1, axes=axes)
        sites = np.zeros((1, dim)) if sites is None else _points(sites, "sites", "(sites, d)")
        if len(sizes) != axes or sites.shape[1] != dim:
            raise ValueError(
                f"With vectors of shape {vectors.shape}, shape needs {axes} entries and each site "
                f"{dim}, but they have {len(sizes)} and {sites.shape[1]}."
            )
        if bonds is not None and shells != 1:
            raise ValueError("bonds and shells both say which sites are joined. Give one of them.")
        links = (
            _nearest(vectors, sites, shells) if bonds is None else _pairs(bonds, len(sites), axes)
        )
        ends = checked_ends(periodic, axes)

        cells = np.indices(sizes).reshape(axes, -1).T
        reached = cells + links[:, None, 2:]
        kinds, origins = np.nonzero((((reached >= 0) & (reached < sizes)) | ends).all(axis=-1))
        targets = np.ravel_multi_index(tuple(reached[kinds, origins].T), sizes, mode="wrap")
        lattice = cls(
            ((cells @ vectors)[:, None] + sites).reshape(-1, dim),
            len(sites) * np.column_stack([origins, targets]) + links[kinds, :2],
        )
        lattice.displacements = frozen(_spans(vectors, sites, links)[kinds])
        lattice.kinds, lattice._cell = frozen(kinds), (vectors, sizes, ends)
        return lattice

    @classmethod
    def square(cls, shape: Shape, *, shells: int = 1, periodic: Ends = True) -> Self:
        """The square lattice of unit spacing. The arguments are those of `from_cell`."""
        return cls.from_cell(np.eye(2), shape, shells=shells, periodic=periodic)

    @classmethod
    def triangular(cls, shape: Shape, *, shells: int = 1, periodic: Ends = True) -> Self:
        """The triangular lattice, with the primitive vectors (1, 0) and (1/2, √3/2)."""
        return cls.from_cell(_HEXAGONAL, shape, shells=shells, periodic=periodic)

    @classmethod
    def honeycomb(cls, shape: Shape, *, shells: int = 1, periodic: Ends = True) -> Self:
        """The honeycomb with bonds of length one: √3 times those vectors, and two sites a cell."""
        vectors = math.sqrt(3) * _HEXAGONAL
        sites = np.outer([0, 1 / 3], vectors.sum(axis=0))
        return cls.from_cell(vectors, shape, sites=sites, shells=shells, periodic=periodic)

    @classmethod
    def kagome(cls, shape: Shape, *, shells: int = 1, periodic: Ends = True) -> Self:
        """The kagome lattice with bonds of length one: twice those vectors, and three sites."""
        sites = np.vstack([np.zeros(2), _HEXAGONAL])
        return cls.from_cell(2 * _HEXAGONAL, shape, sites=sites, shells=shells, periodic=periodic)

    @property
    def shells(self) -> np.ndarray:
        return _ranks(np.linalg.norm(self.displacements, axis=1))

    @property
    def reciprocal(self) -> np.ndarray:
        """The rows b_k with a_j·b_k = 2π δ_jk, for the primitive vectors a_j."""
        return 2 * np.pi * np.linalg.pinv(self._unit_cell()[0]).T

    def path(self, corners: ArrayLike) -> np.ndarray:
        """Return the wavevectors that fit the lattice, on straight lines through some corners.

        Along an open axis any wavevector fits, and they are about 2π over its length apart.
        """
        vectors, sizes, ends = self._unit_cell()
        corners = _points(corners, "corners", "(corners, d)")
        if corners.shape[1] != vectors.shape[1]:
            raise ValueError(
                f"corners must have shape (corners, {vectors.shape[1]}), but has {corners.shape}."
            )
        waves = corners @ vectors.T * sizes / (2 * np.pi)
        whole = np.rint(waves[:, ends]).astype(int)
        if (misfits := np.abs(waves[:, ends] - whole).max(axis=1, initial=0) > _WHOLE).any():
            raise ValueError(
                f"The corner {corners[misfits][0].tolist()} does not fit the periodic lattice of "
                f"shape {sizes}: along its axes it has {waves[misfits][0].round(3).tolist()} "
                "waves. Choose a shape for which those are whole numbers."
            )
        points = [corners[:1]]
        for k, (start, stop) in enumerate(itertools.pairwise(corners)):
            count = math.gcd(*(whole[k + 1] - whole[k]))
            count = count or math.ceil(np.abs(waves[k + 1] - waves[k]).max() - _WHOLE) or 1
            points.append(np.linspace(start, stop, count + 1)[1:])
        return np.concatenate(points)

    def _unit_cell(self) -> tuple[np.ndarray, tuple[int, ...], tuple[bool, ...]]:
        if self._cell is None:
            raise ValueError(
                "This lattice has no unit cell. Build it with Lattice.from_cell, or choose "
                "wavevectors yourself, as with np.linspace."
            )
        return self._cell

    def __repr__(self) -> str:
        return f"<Lattice of {len(self.positions)} sites and {len(self.bonds)} bonds>"


def _points(value: Any, name: str, shape: str) -> np.ndarray:
    points = constant_array(value, name)
    if points.ndim != 2 or not points.size or np.iscomplexobj(points):
        raise ValueError(
            f"{name} must be real with shape {shape}, but is {points.dtype} of shape "
            f"{points.shape}."
        )
    require_finite(points, name)
    return frozen(points.astype(float))


def _pairs(value: Any, sites: int, axes: int) -> np.ndarray:
    """Return rows of two sites, and then of a number of cells along each of so many axes."""
    rows = constant_array(value, "bonds")
    rows = rows if rows.size else np.zeros((0, 2 + axes), int)
    if rows.dtype.kind not in "iu" or rows.shape[1:] != (2 + axes,):
        raise ValueError(
            f"bonds must be integers of shape (bonds, {2 + axes}), each row with two sites"
            f"{' and the offset of the second cell' * bool(axes)}, but is {rows.dtype} of shape "
            f"{rows.shape}."
        )
    if (outside := ((rows[:, :2] < 0) | (rows[:, :2] >= sites)).any(axis=1)).any():
        raise ValueError(
            f"bonds must join sites from 0 to {sites - 1}, but has {rows[outside][0].tolist()}."
        )
    return frozen(rows.astype(int))


def _spans(vectors: np.ndarray, sites: np.ndarray, links: np.ndarray) -> np.ndarray:
    return sites[links[:, 1]] - sites[links[:, 0]] + links[:, 2:] @ vectors


def _nearest(vectors: np.ndarray, sites: np.ndarray, shells: int) -> np.ndarray:
    """Return the bonds of a cell within so many shells, the shortest first."""
    # The multiples of the shortest vector are so many shells already, which bounds the search.
    radius, dual = shells * np.linalg.norm(vectors, axis=1).min(), np.linalg.pinv(vectors)
    reach = np.ceil(radius * np.linalg.norm(dual, axis=0) + np.ptp(sites @ dual, axis=0))
    ranges = [range(len(sites))] * 2 + [range(-int(n), int(n) + 1) for n in reach]
    origin = (0,) * len(vectors)
    links = np.array([x for x in itertools.product(*ranges) if x[1:] > (x[0], *origin)])
    lengths = np.linalg.norm(_spans(vectors, sites, links), axis=1)
    if lengths.min() <= 1e-9 * radius:  # Far above rounding, and far below any real bond.
        a, b = links[lengths.argmin(), :2]
        raise ValueError(f"The sites {a} and {b} fall on one point. List each site of a cell once.")
    ranks = _ranks(lengths)
    return links[np.argsort(ranks, kind="stable")[: np.count_nonzero(ranks < shells)]]


def _ranks(lengths: np.ndarray) -> np.ndarray:
    """Number the distinct lengths from the shortest."""
    ordered = np.sort(lengths)
    starts = ordered[1:][np.diff(ordered) > _SAME * ordered[1:]]
    return np.searchsorted(starts, lengths, side="right")
