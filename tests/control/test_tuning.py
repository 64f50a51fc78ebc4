import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import lsq_linear

from clebschjax.control.tune import tune

BACKTRACKING = optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(30, store_grad=True))


def watched(loss):
    """Return the loss, the list of its traces, and the list of points where it runs."""
    traces, points = [], []

    def wrapper(params):
        traces.append(params)
        jax.debug.callback(lambda x: points.append(np.array(x)), params)
        return loss(params)

    return wrapper, traces, points


@pytest.mark.slow
def test_lbfgs_solves_rosenbrock_from_one_trace():
    loss, traces, points = watched(lambda x: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2)
    result = tune(loss, np.array([-1.2, 1.0]), optax.lbfgs(), steps=200)
    np.testing.assert_allclose(result.params, 1.0, atol=1e-8)
    assert result.status == "converged"
    assert len(traces) == 1
    assert len(points) < 3 * len(result.history)


def test_the_best_point_is_returned_rather_than_the_last():
    # Each step of this length multiplies x by -2.
    result = tune(lambda x: x**2, 1, optax.sgd(1.5), steps=3)
    np.testing.assert_array_equal(result.history, [1, 4, 16, 64])
    assert (result.params, result.loss, result.status) == (1, 1, "finished")


@pytest.mark.parametrize(
    ("optimizer", "steps"), [(optax.lbfgs(), 60), (BACKTRACKING, 60), (optax.adam(0.05), 500)]
)
@pytest.mark.slow
def test_bounded_least_squares_matches_scipy_and_stays_inside(optimizer, steps):
    rng = np.random.default_rng(1)
    matrix, target = rng.normal(size=(12, 8)), 3 * rng.normal(size=12)
    expected = lsq_linear(matrix, target, (-0.5, 0.7), method="bvls")
    assert 0 < np.count_nonzero(expected.active_mask) < 8
    loss, _, points = watched(lambda x: jnp.sum((matrix @ x - target) ** 2))
    result = tune(loss, np.zeros(8), optimizer, steps=steps, bounds=(-0.5, 0.7))
    np.testing.assert_allclose(result.params, expected.x, atol=1e-6)
    assert np.min(points) == -0.5
    assert np.max(points) == 0.7


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.5)])
def test_a_singular_bound_is_backed_away_from(optimizer):
    result = tune(lambda x: x - 0.1 * jnp.log(x), 0.4, optimizer, steps=400, bounds=(0, None))
    assert result.success
    np.testing.assert_allclose(result.params, 0.1, atol=1e-4)


@pytest.mark.parametrize(("optimizer", "steps"), [(optax.lbfgs(), 3), (optax.adam(0.5), 20)])
def test_an_optimum_on_a_singular_bound_is_approached(optimizer, steps):
    result = tune(jnp.sqrt, 0.4, optimizer, steps=steps, bounds=(0, 1))
    assert result.success
    assert 0 < result.params < 1e-6


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.sgd(0.4)])
def test_pytrees_keep_their_structure_and_precision(optimizer):
    params = {"gain": np.float32(0.1), "layer": (np.zeros(2, np.float32), np.float32(0))}
    bounds = None, {"gain": 0.1, "layer": ([0.5, 2.0], None)}

    def loss(params):
        return sum(jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(params))

    result = tune(loss, params, optimizer, steps=15, bounds=bounds)
    assert all(leaf.dtype == jnp.float32 for leaf in jax.tree.leaves(result.params))
    assert 0.1 - 1e-8 < float(result.params["gain"]) <= 0.1
    np.testing.assert_allclose(np.hstack(result.params["layer"]), [0.5, 1, 1], atol=1e-3)


def test_one_bound_stands_for_a_branch():
    params = {"free": 0.0, "held": [0.0, 0.0]}
    bounds = {"free": None, "held": -1}, None
    result = tune(
        lambda p: p["free"] + sum(p["held"]), params, optax.sgd(1), steps=3, bounds=bounds
    )
    assert result.params == {"free": -3, "held": [-1, -1]}


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda x: jnp.where(x > 2.5, jnp.nan, -x), "step 3 because the loss is nan"),
        (lambda x: -x + 0 * jnp.sqrt(3 - x), "step 3 because the gradient"),
    ],
)
def test_a_non_finite_step_stops_with_the_best_so_far(loss, message):
    with pytest.warns(RuntimeWarning, match=message):
        result = tune(loss, 0.0, optax.sgd(1.0))
    assert (result.params, result.loss, result.status) == (2, -2, "non-finite")
    assert not result.success


def test_a_line_search_that_ends_at_a_non_finite_loss_says_so():
    with pytest.warns(RuntimeWarning, match="the loss is nan"):
        result = tune(lambda x: jnp.where(x > 1, jnp.nan, -x), 0.0, optax.lbfgs())
    np.testing.assert_allclose(result.params, 1.0, atol=1e-4)


def test_a_non_finite_start_is_named():
    with pytest.warns(RuntimeWarning, match="at the initial parameters"):
        assert tune(jnp.log, -1.0, optax.sgd(1.0)).params == -1


def test_ctrl_c_keeps_the_best_so_far():
    def update(updates, state, params, *, value_fn, **_):
        value_fn(params)
        if state == 2:
            raise KeyboardInterrupt
        return -0.25 * updates, state + 1

    optimizer = optax.GradientTransformationExtraArgs(lambda _: 0, update)
    with pytest.warns(RuntimeWarning, match="interrupted at step 3"):
        result = tune(lambda x: x**2, 8.0, optimizer)
    assert (result.params, result.status) == (2, "interrupted")


@pytest.mark.parametrize("progress", [True, False])
def test_progress_bar(progress, capsys):
    tune(lambda x: x**2, 1.0, optax.sgd(0.1), steps=3, progress=progress)
    assert ("3/3" in capsys.readouterr().err) == progress


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"bounds": (2, 3)}, ValueError, r"params\['a'\] starts at 1.0"),
        ({"bounds": (0, {"b": 1})}, ValueError, "pytree like params"),
        ({"bounds": {"a": (0, 1)}}, ValueError, "pair"),
        ({"steps": 1.5}, TypeError, "integer"),
        ({"optimizer": optax.adam}, TypeError, "optax optimizer"),
        ({"params": {"a": "one"}}, TypeError, "real numbers"),
        ({"params": {"a": np.nan}}, ValueError, "finite"),
        ({"params": {"a": np.ones(2)}}, TypeError, "scalar"),
    ],
)
def test_bad_arguments_are_rejected(changes, error, message):
    arguments = {"params": {"a": 1.0}, "optimizer": optax.sgd(0.1)} | changes
    with pytest.raises(error, match=message):
        tune(lambda params: params["a"] ** 2, **arguments)


def bowl(params):
    return jnp.sum((params - 3) ** 2)


@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(optax.linear_schedule(0, 1, 5)), optax.MultiSteps(optax.lbfgs(), 3)],
    ids=["warm-up", "MultiSteps"],
)
def test_a_zero_update_is_not_convergence(optimizer):
    result = tune(bowl, np.zeros(2), optimizer)
    assert result.history[1] == result.history[0]
    assert result.status == "converged"
    np.testing.assert_allclose(result.params, 3, atol=1e-8)


def test_an_overshoot_after_a_line_search_is_not_convergence():
    # The search finds the minimum, and twice its step lands as high on the other side.
    result = tune(bowl, 2.0, optax.chain(optax.lbfgs(), optax.scale(2.0)), steps=3)
    assert (result.status, result.history.tolist()) == ("finished", [1, 1, 1, 1])


SGD, ASCENT = optax.sgd(0.1), optax.chain(optax.contrib.normalize(), optax.sgd(0.01))
LOOKAHEAD = optax.lookahead(SGD, sync_period=3, slow_step_size=0.5)
UNJITTABLE = optax.stateless(lambda grad, _: -0.1 * grad if grad[0] < 0 else grad)


@pytest.mark.parametrize(
    ("optimizer", "extras"),
    [
        (optax.MultiSteps(optax.polyak_sgd(), 2), lambda x: {"value": bowl(x)}),
        (optax.contrib.sam(SGD, ASCENT), lambda _: {}),
        (
            optax.contrib.sam(SGD, ASCENT, opaque_mode=True),
            lambda _: {"grad_fn": lambda x, _: 2 * (x - 3)},
        ),
        (optax.contrib.sophia(0.1), lambda _: {"obj_fn": bowl}),
        (LOOKAHEAD, lambda _: {}),
        (UNJITTABLE, lambda _: {}),
    ],
    ids=["MultiSteps", "sam", "opaque sam", "sophia", "lookahead", "unjittable"],
)
@pytest.mark.slow
def test_the_losses_are_those_of_a_plain_optax_loop(optimizer, extras):
    x = start = jnp.array([0.0, 1.0])
    params = optax.LookaheadParams.init_synced(x) if optimizer is LOOKAHEAD else x
    state, expected = optimizer.init(params), [bowl(x)]
    with jax.numpy_dtype_promotion("standard"), jax.disable_jit():
        for _ in range(6):
            change, state = optimizer.update(2 * (x - 3), state, params, **extras(x))
            params = optax.apply_updates(params, change)
            x = getattr(params, "fast", params)
            expected.append(bowl(x))
    np.testing.assert_allclose(tune(bowl, start, optimizer, steps=6).history, expected, rtol=1e-12)


@pytest.mark.parametrize("opaque", [False, True])
def test_sam_comes_to_rest_on_a_bound(opaque):
    loss, _, points = watched(bowl)
    result = tune(loss, 0.0, optax.contrib.sam(SGD, ASCENT, opaque_mode=opaque), bounds=(0, 1))
    assert (result.params, result.status, np.max(points)) == (1, "converged", 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tune(bowl, 0.0, optax.lookahead(optax.lbfgs(), 2, 0.5)), "pass none of those on"),
        (lambda: tune(bowl, np.ones(2), optax.contrib.dpsgd(1, 1, 1, 0)), "for each example"),
        (lambda: tune(bowl, 0.0, optax.MultiSteps), "optax optimizer"),
        (lambda: tune(1.0, 0.0, SGD), "must be a function"),
        (lambda: tune(lambda x: x > 0, 0.0, SGD), "returned bool"),
        (lambda: tune(lambda x: jax.lax.complex(x, x), 0.0, SGD), "returned complex128"),
        (lambda: tune(lambda x: (x, x), 0.0, SGD), "returned a tuple"),
        (lambda: jax.vmap(lambda x: tune(bowl, x, SGD))(np.ones(2)), "outside jit"),
        (lambda: jax.jit(lambda: tune(bowl, 0.0, SGD))(), "outside jit"),
        (lambda: jax.grad(lambda a: tune(lambda x: a * x, 0.0, SGD).loss)(1.0), "outside jit"),
    ],
)
def test_what_cannot_be_tuned_gets_a_reason(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_complex_parameters_by_the_default_optimizer():
    def loss(z):
        return jnp.sum(jnp.abs(z - np.array([3 + 1j, -2j])) ** 2)

    result = tune(loss, np.zeros(2, complex), bounds=(-1.5, 2 + 0.5j))
    np.testing.assert_allclose(result.params, [2 + 0.5j, -1.5j], atol=1e-8)
    assert (result.status, result.violation) == ("converged", 0)


def test_ctrl_c_before_the_first_loss_returns_the_start():
    def loss(x):
        raise KeyboardInterrupt

    with pytest.warns(RuntimeWarning, match="interrupted at step 0"):
        result = tune(loss, 8.0)
    assert (result.params, result.status) == (8, "interrupted")
    assert np.isnan(result.loss)


def test_a_line_search_is_compiled_once_for_all_calls(caplog):
    tune(bowl, np.zeros(2), optax.lbfgs())
    with jax.log_compiles():
        result = tune(lambda x: bowl(2 * x), np.zeros(2), optax.lbfgs())
    np.testing.assert_allclose(result.params, 1.5)
    assert caplog.text.count("Finished XLA compilation") == 1  # That of the loss.


@pytest.mark.slow
def test_a_compiled_line_search_makes_the_steps_of_optax():
    def loss(params):
        return jnp.sum(jnp.cosh(params["a"] - 1)) + (params["b"] - params["a"][0]) ** 4

    params = start = {"a": jnp.array([3.0, -2.0]), "b": jnp.zeros(())}
    optimizer, expected = optax.lbfgs(), [loss(start)]
    update = jax.jit(lambda *x, **named: optimizer.update(*x, **named, value_fn=loss))
    with jax.numpy_dtype_promotion("standard"):
        state = optimizer.init(params)
        for _ in range(6):
            value, grad = jax.value_and_grad(loss)(params)
            change, state = update(grad, state, params, value=value, grad=grad)
            expected.append(loss(params := optax.apply_updates(params, change)))
    np.testing.assert_allclose(tune(loss, start, optimizer, steps=6).history, expected, rtol=1e-12)


def test_an_update_that_scans_over_the_loss_runs_uncompiled():
    def update(slope, state, params, *, value_fn, **_):
        rates = jnp.array([0.1, 0.5, 0.9])
        losses = jax.lax.map(lambda rate: value_fn(params - rate * slope), rates)
        return -rates[losses.argmin()] * slope, state

    optimizer = optax.GradientTransformationExtraArgs(lambda _: (), update)
    assert tune(bowl, 0.0, optimizer, steps=1).params == 3
