import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from clebschjax import systems

every_model = pytest.mark.parametrize("make", systems.CATALOGUE.values(), ids=systems.CATALOGUE)


@every_model
def test_examples_and_samples_fit_the_algebra(make):
    model = make()
    state, sample = model.example_state, model.sample(5, seed=1)
    assert state.shape == (model.algebra.dim,) == (len(set(model.labels)),)
    assert sample.shape == (5, len(state))
    assert type(state) is type(sample) is np.ndarray
    distances = np.linalg.norm(sample - state, axis=1) / np.linalg.norm(state)
    assert ((distances > 0) & (distances < 0.1)).all()
    np.testing.assert_array_equal(sample, model.sample(5, seed=1))
    assert not np.array_equal(sample, model.sample(5, seed=2))


@every_model
def test_a_model_pickles(make):
    model = make()
    copy = pickle.loads(pickle.dumps(model))
    assert copy == model
    assert copy.energy(0.0, model.example_state) == model.energy(0.0, model.example_state)


@every_model
def test_parameters_rebuild_an_equal_model(make):
    model = make()
    rebuilt = make(**model.parameters)
    assert model == rebuilt
    assert hash(model) == hash(rebuilt)


@every_model
def test_float32_is_kept_and_the_field_exports_for_cuda(make):
    model = make()
    state = model.example_state.astype(np.float32)
    args = {k: np.asarray(v) for k, v in model.parameters.items() if not isinstance(v, int)}
    for given in (None, args):
        assert jax.eval_shape(model.energy, 0.0, state, given).dtype == jnp.float32
    exported = jax.export.export(jax.jit(model.vector_field), platforms=["cuda"])(0.0, state)
    assert "custom_call" not in exported.mlir_module()
    assert "f64>" not in exported.mlir_module().replace("tensor<f64>", "")


def test_different_parameters_make_different_models():
    assert systems.Kida(epsilon=0.4) != systems.Kida()
    assert systems.SpinChain(spins=3) != systems.SpinChain(spins=4)
    assert systems.RigidBody(inertia=[1, 2, 3]) == systems.RigidBody(inertia=jnp.arange(1.0, 4.0))


def test_parameters_are_copied_and_read_only():
    inertia = np.ones(3)
    body = systems.RigidBody(inertia=inertia)
    inertia[0] = 2.0
    assert body.parameters["inertia"][0] == 1.0
    with pytest.raises(ValueError, match="read-only"):
        body.parameters["inertia"][0] = 2.0


def test_args_and_traced_constructor_parameters_are_differentiable():
    mu, inertia = np.array([1.0, 2.0, 3.0]), np.array([2.0, 3.0, 5.0])
    by_args = jax.grad(lambda i: systems.RigidBody().energy(0.0, mu, {"inertia": i}))
    by_constructor = jax.grad(lambda i: systems.RigidBody(inertia=list(i)).energy(0.0, mu))
    for gradient in (by_args, by_constructor):
        np.testing.assert_allclose(jax.jit(gradient)(inertia), -0.5 * (mu / inertia) ** 2)


@pytest.mark.parametrize(
    ("args", "error", "message"),
    [
        ({"feild": 1.0}, ValueError, "'feild'.*'field'"),
        ({"spins": 4}, ValueError, "can replace"),
        ({"field": [1.0, 2.0]}, ValueError, r"field must have shape \(3,\)"),
        (0.5, TypeError, "dict"),
    ],
)
def test_bad_args_are_rejected(args, error, message):
    with pytest.raises(error, match=message):
        systems.SpinChain(spins=2).energy(0.0, np.ones(6), args)


@pytest.mark.parametrize(
    ("name", "parameters", "error", "message"),
    [
        ("kida", {"epsilon": np.nan}, ValueError, "epsilon must be finite"),
        ("kida", {"omega": "fast"}, TypeError, "omega must be real"),
        ("rigid-body", {"inertia": (1, 0, 1)}, ValueError, "inertia must be positive"),
        ("heavy-top", {"weight": -1}, ValueError, "positive or zero"),
        ("kirchhoff", {"mass": (1, 2)}, ValueError, "shape"),
        ("controlled-top", {"rho": 0}, ValueError, "singular"),
        ("controlled-top", {"rho": 0.11325125}, ValueError, "singular"),
        ("movable-top", {"transverse_inertia": 0.01}, ValueError, "kinetic energy"),
        ("rigid-body-n", {"n": 4, "moments": (1, 2, 3)}, ValueError, "shape"),
        ("spin-chain", {"spins": 1}, ValueError, "at least 2"),
        ("point-vortices", {"strengths": (1, 0)}, ValueError, "zero"),
        ("point-vortices", {"strengths": 1}, ValueError, "two or more"),
        ("zeitlin", {"n": 2.5}, TypeError, "integer"),
    ],
)
def test_unphysical_parameters_are_rejected(name, parameters, error, message):
    with pytest.raises(error, match=message):
        systems.CATALOGUE[name](**parameters)
