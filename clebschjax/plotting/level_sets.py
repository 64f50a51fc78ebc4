"""Triangulating a level set in three dimensions, by marching tetrahedra."""

import itertools

import numpy as np

# A cube is six tetrahedra, one for each path along its edges between two opposite corners.
_TETRAHEDRA = np.array(
    [np.tri(4, 3, -1, dtype=int)[:, order] for order in itertools.permutations(range(3))]
)

# With a tetrahedron's corners sorted by value: how many are negative, and the edges on which
# the corners of a triangle then lie.
_CUTS = (
    (1, (0, 0, 0), (1, 2, 3)),
    (2, (0, 0, 1), (2, 3, 3)),
    (2, (0, 1, 1), (2, 3, 2)),
    (3, (0, 1, 2), (3, 3, 3)),
)


def zero_set(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return triangles (count, 3, 3) on which the values at a grid of points (a, b, c, 3) vanish.

    Cells with a value that is not finite are left out.
    """
    cubes = np.indices([size - 1 for size in values.shape]).reshape(3, -1).T
    corners = (cubes[:, None, None] + _TETRAHEDRA).reshape(-1, 4, 3)
    cells = np.ravel_multi_index(tuple(np.moveaxis(corners, -1, 0)), values.shape)
    points, values = points.reshape(-1, 3), values.ravel()
    cells = cells[np.isfinite(values[cells]).all(axis=1)]
    cells = np.take_along_axis(cells, np.argsort(values[cells], axis=1), axis=1)
    negatives = np.sum(values[cells] < 0, axis=1)
    triangles = []
    for count, starts, ends in _CUTS:
        low, high = cells[negatives == count][:, starts], cells[negatives == count][:, ends]
        fraction = values[low] / (values[low] - values[high])
        triangles.append(points[low] + fraction[..., None] * (points[high] - points[low]))
    return np.concatenate(triangles)
