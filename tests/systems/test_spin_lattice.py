import pickle

import jax
import numpy as np
import pytest

import clebschjax as cj
from clebschjax.systems import SpinLattice, ThermalMagnet
from clebschjax.tracing.degree import degrees
from tests.support import assert_close


@pytest.mark.parametrize(
    ("shape", "periodic"), [((5,), (False,)), ((3, 4), (True, False)), ((2, 3, 2, 2), (True,) * 4)]
)
def test_the_energy_is_the_quadratic_sum_over_sites_and_bonds(shape, periodic):
    rng = np.random.default_rng(0)
    spins, vectors = rng.normal(size=(*shape, 3)), rng.normal(size=(len(shape), 3))
    exchange, field, expected = np.array([1.0, 0.7, 0.4]), np.array([0.1, -0.2, 0.3]), 0.0
    for site in np.ndindex(shape):
        expected -= 0.6 * spins[site][2] ** 2 + field @ spins[site]
        for axis, step in enumerate(np.eye(len(shape), dtype=int)):
            if periodic[axis] or site[axis] + 1 < shape[axis]:
                here, there = spins[site], spins[tuple((site + step) % shape)]
                expected -= here @ (exchange * there) + 0.5 * vectors[axis] @ np.cross(here, there)
    values = {"exchange": exchange, "anisotropy": 0.6, "dmi": 0.5, "field": field}
    lattice = SpinLattice(shape=shape, periodic=periodic, dmi_vectors=vectors)
    energy = jax.jit(lambda mu: lattice.energy(0.0, mu, values))
    assert energy(spins.ravel()) == pytest.approx(expected, rel=1e-13)
    assert degrees(jax.make_jaxpr(energy)(spins.ravel()), [1]) == [2]


@pytest.mark.slow
def test_a_spin_wave_has_the_exact_frequency():
    shape, exchange, anisotropy, dmi, field, tilt, end = (4, 6), 0.8, 0.3, 0.4, 0.5, 0.4, 3.0
    along_z = [[0, 0, 1], [0, 0, 0.5]]
    lattice = SpinLattice(
        shape=shape,
        exchange=exchange,
        anisotropy=anisotropy,
        dmi=dmi,
        dmi_vectors=along_z,
        field=(0, 0, field),
    )
    k = 2 * np.pi * np.array([1, 1]) / shape
    # A cone of any angle solves the nonlinear equations.
    stiffness = exchange * np.sum(1 - np.cos(k)) + anisotropy - dmi * np.sin(k) @ [1, 0.5]
    frequency = field + 2 * np.cos(tilt) * stiffness

    def wave(t):
        phase = np.tensordot(k, np.indices(shape), 1) - frequency * t
        parts = np.sin(tilt) * np.cos(phase), np.sin(tilt) * np.sin(phase), np.cos(tilt)
        return np.stack(np.broadcast_arrays(*parts), axis=-1)

    sol = cj.solve(lattice, wave(0).ravel(), end / 600, 600, method=cj.Conservative())
    assert_close(lattice.to_spins(sol.mu[-1]), wave(end), 1e-10)


def test_spins_without_exchange_are_thermal_magnets():
    values = {"anisotropy": 0.4, "field": (0.1, 0.0, 1.0), "damping": 0.2, "temperature": 0.3}
    lattice, magnet = SpinLattice(shape=2, exchange=0, **values), ThermalMagnet(**values)
    mu = lattice.example_state
    spins = mu.reshape(2, 3)
    local = np.array(values["field"]) + 0.8 * spins * [0, 0, 1]
    expected = np.cross(spins, local) - 0.2 * np.cross(spins, np.cross(spins, local))
    assert_close(jax.jit(lattice.vector_field)(0.0, mu), expected.ravel(), 1e-14)
    assert_close(jax.jit(magnet.vector_field)(0.0, spins[0]), expected[0], 1e-14)
    assert_close(lattice.noise(0.0, mu, None), np.sqrt(0.12) * mu, 1e-15)


def test_lattices_compare_by_value_and_keep_float32():
    lattice = SpinLattice(shape=(2, 3), dmi=0.2, damping=0.1, temperature=0.2)
    assert pickle.loads(pickle.dumps(lattice)) == lattice == SpinLattice(**lattice.parameters)
    for change in {"shape": (3, 2)}, {"periodic": False}, {"temperature": None}:
        assert SpinLattice(**lattice.parameters | change) != lattice
    mu, args = np.float32(lattice.example_state), {"dmi": 0.1, "damping": 0.3}
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(lattice.vector_field, 0.0, mu, args).dtype == np.float32


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"shape": ()}, "at least one axis"),
        ({"shape": (4, 1)}, "at least 2"),
        ({"shape": 2.5}, "integer"),
        ({"periodic": (True,) * 3}, "each of the 2 axes"),
        ({"periodic": "no"}, "True or False"),
        ({"dmi_vectors": np.eye(3)}, r"shape \(2, 3\)"),
        ({"temperature": 1.0}, "needs a damping"),
        ({"damping": -1.0}, "positive or zero"),
    ],
)
def test_bad_parameters_are_rejected(parameters, message):
    with pytest.raises((TypeError, ValueError), match=message):
        SpinLattice(**parameters)
