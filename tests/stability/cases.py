"""Systems that these tests share, and with them their compilations."""

from functools import cache

import numpy as np
from scipy.optimize import linear_sum_assignment

import clebschjax as cj
from tests.algebra.bases import random_change, rebased

MILLION = 1e6


def quadratic(t, mu, args):
    matrix, vector = args
    return mu @ matrix @ mu / 2 + vector @ mu


SO3 = cj.LiePoissonSystem(cj.algebras.so3(), quadratic, sign=-1)


def body(*inertia):
    """The args of a rigid body."""
    return np.diag(1 / np.array(inertia, float)), np.zeros(3)


@cache
def disguised(system):
    """The system in a skewed basis with no known Casimirs, and in units a million times larger.

    Returns it, and the matrix that takes states there.
    """
    change = random_change(system.algebra.dim, 10)
    back = np.linalg.inv(change) / MILLION

    def energy(t, mu, args):
        return MILLION * system.hamiltonian(t, back @ mu, args)

    algebra = rebased(system.algebra, change)
    return cj.LiePoissonSystem(algebra, energy, system.sign), MILLION * change


def distance(found, expected):
    """The largest difference between two lists of complex numbers, in their best pairing."""
    assert np.shape(found) == np.shape(expected)
    gaps = np.abs(np.subtract.outer(np.asarray(found), np.asarray(expected)))
    return gaps[linear_sum_assignment(gaps)].max()
