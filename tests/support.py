"""Independent references, and systems that several test modules use so as to share compilations."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import ellipj

import clebschjax as cj

BODY, KIDA, TOP = cj.systems.RigidBody(), cj.systems.Kida(), cj.systems.ControlledTop()
BODY_PERIOD = 10.731465234882803
ROOT = Path(__file__).parents[1]


def exact_body(ts):
    """The free rigid body from its example state, in Jacobi's elliptic functions."""
    a, b = np.cos(1.1), np.sin(1.1)
    sn, cn, dn, _ = ellipj(b * np.asarray(ts) / np.sqrt(2), a**2 / b**2)
    return np.stack([a * cn, -np.sqrt(2) * a * sn, b * dn], axis=-1)


def dop853(system, mu0, end, args=None, start=0.0):
    """The final state by SciPy, with the vector field written out from the structure constants."""
    c, gradient = system.algebra.structure_constants, jax.jit(jax.grad(system.hamiltonian, 1))
    force = jax.jit(system.forcing or (lambda t, mu, args: 0.0))

    def field(t, mu):
        return system.sign * (c @ mu) @ np.asarray(gradient(t, mu, args)) + force(t, mu, args)

    return solve_ivp(field, (start, end), mu0, "DOP853", rtol=3e-14, atol=1e-15).y[:, -1]


def final(system, mu0, dt, steps, **options):
    return np.asarray(cj.solve(system, mu0, dt, steps, save_every=None, **options).mu[-1])


def fitted_order(error_after, counts):
    """The slope of log error against log step, given the error after so many steps."""
    return -np.polyfit(np.log(counts), np.log([error_after(count) for count in counts]), 1)[0]


def central_differences(function, x, step=1e-5):
    """The Jacobian by differences of order four, with the inputs along the last axis."""

    def along(e):
        values = [np.asarray(function(x + k * step * e)) for k in (-2, -1, 1, 2)]
        return np.tensordot([1, -8, 8, -1], values, 1) / (12 * step)

    return np.stack([along(e) for e in np.eye(len(x))], axis=-1)


def assert_close(actual, expected, tolerance):
    """Every entry agrees to the tolerance, relative to the largest one that is expected."""
    assert np.shape(actual) == np.shape(expected)
    assert np.abs(np.subtract(actual, expected)).max() <= tolerance * np.abs(expected).max()


def start_python(code, *arguments):
    """Run code in a fresh interpreter, for what must be set before JAX starts."""
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def assert_succeeds(*processes):
    try:
        for process in processes:
            output, _ = process.communicate(timeout=600)
            assert process.returncode == 0, output
    finally:
        for process in processes:
            process.kill()


def usual_and_slow(name, usual, slow, ids=repr):
    """Parametrize a test with some values for every run, and others that are marked slow."""
    values = [*usual, *(pytest.param(value, marks=pytest.mark.slow) for value in slow)]
    return pytest.mark.parametrize(name, values, ids=ids)
