"""Checking that the contenders of a race computed the same thing."""

from typing import Any

import numpy as np

from benchmarks.timing import Call


def largest_error(states: Any, reference: Any) -> float:
    """The largest absolute error in any component, of as many members as `states` has."""
    return float(np.abs(np.asarray(states) - np.asarray(reference)[: len(states)]).max())


def require_agreement(ours: Call, peer: Call, tolerance: float = 1e-3) -> None:
    """Raise unless a peer's result is ours, to a tolerance that allows for the methods."""
    expected = np.asarray(ours())
    difference = largest_error(peer(), expected) / np.abs(expected).max()
    if not difference <= tolerance:
        raise RuntimeError(f"{peer} and clebschjax differ by {difference:.1e}, relatively.")
