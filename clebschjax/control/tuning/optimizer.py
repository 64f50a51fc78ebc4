"""An optax optimizer as `tune` sees it: a rule that proposes the next point."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from clebschjax.control.tuning.objective import Box, Objective, Point
from clebschjax.control.tuning.staging import Host, NotStageableError, Staged
from clebschjax.core.settings import own_settings

# An optimizer does not declare what its update takes, and many refuse what they do not use.
# These sets of keywords are tried in turn.
_KEYWORDS = (
    ("value", "grad", "value_fn", "grad_fn", "obj_fn"),
    ("value", "grad", "value_fn"),
    ("value",),
    ("grad_fn",),
    (),
)

_NEEDS_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    NotStageableError,
)


class Proposal(NamedTuple):
    """Where the optimizer wants to go, and its next state.

    Attributes:
        trials: The points that its line search tried, if it has one.
        idle: Whether the update is exactly zero.
    """

    x: np.ndarray
    state: optax.OptState
    trials: list[Point]
    idle: bool


class Optimizer:
    """An optax optimizer, given whatever it asks of the function that it minimizes.

    Attributes:
        at: That function: the objective's own, or one with a penalty for the constraints.
        searches: Whether the optimizer has shown a line search.
    """

    def __init__(
        self, optimizer: Any, objective: Objective, at: Callable[[np.ndarray], Point], start: Point
    ) -> None:
        if isinstance(optimizer, type) or not all(
            callable(getattr(optimizer, name, None)) for name in ("init", "update")
        ):
            raise TypeError(
                "optimizer must be an optax optimizer such as optax.adam(0.01), "
                f"but got {optimizer!r}."
            )
        self._objective, self._parameters = objective, objective.parameters
        self.at, self.box, self.searches = at, objective.box, False
        with own_settings():  # optax mixes dtypes, and its line search makes NaN on purpose.
            params = jax.eval_shape(self._parameters.unflatten, self._parameters.vector)
            if _looks_ahead(optimizer, params):
                optimizer = _on_fast_parameters(optimizer)
            self._rule, self._flat = optimizer, _is_lbfgs(optimizer, self._parameters.vector)
            self._step = self._negotiate(start)

    def restart(self, point: Point) -> None:
        """Start afresh from `point`."""
        with own_settings():
            self.state = self._rule.init(self._unflatten(self._parameters.for_jax(point.x)))

    def propose(self, point: Point, box: Box) -> Proposal:
        """Make one update, during which the loss is evaluated only inside `box`."""
        trials: list[Point] = []

        def host(name: str, x: Any) -> tuple[np.ndarray, np.ndarray]:
            x = np.asarray(x, float)
            if name == "grad_fn":
                finite = np.isfinite(x).all()
                return self._typed(self.at(box.clip(x)) if finite else Point(x, 0, x))
            # A line search backs away from +∞.
            if np.isfinite(x).all():
                trials.append(trial := self.at(box.clip(x)))
                if trial.is_finite:
                    grad = np.where(x == trial.x, box.project(trial).grad, 0.0)
                    return self._typed(trial._replace(grad=grad))
            return self._typed(Point(x, np.inf, np.zeros_like(x)))

        with own_settings():
            moved, idle, state = self._step(host, *self._inputs(box.project(point)))
        self.searches |= bool(trials)
        x = self._snapped(np.asarray(moved, float), point, trials, box)
        return Proposal(x, state, trials, bool(idle))

    def _snapped(self, x: np.ndarray, start: Point, trials: list[Point], box: Box) -> np.ndarray:
        """The trial that `x` stands for, if any. XLA may round the same sum in two ways."""
        inside = box.clip(x)
        if not trials or not np.isfinite(x).all():
            return x
        nearest = min((trial.x for trial in trials), key=lambda y: np.abs(y - inside).sum())
        rounding = 2 * self._parameters.eps * (np.abs(inside) + np.abs(start.x))
        same = (np.abs(nearest - inside) <= rounding).all()
        return np.where(same & (inside == x), nearest, x)

    def _unflatten(self, x: Any) -> Any:
        return jnp.asarray(x) if self._flat else self._parameters.unflatten(x)

    def _typed(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        value = np.asarray(point.value, self._objective.value_dtype)
        return value, self._parameters.for_jax(point.grad)

    def _inputs(self, point: Point) -> tuple[Any, ...]:
        return self._parameters.for_jax(point.x), *self._typed(point), self.state

    def _update(
        self,
        keywords: tuple[str, ...],
        host: Host,
        x: jax.Array,
        value: jax.Array,
        flat_grad: jax.Array,
        state: optax.OptState,
    ) -> tuple[jax.Array, jax.Array, optax.OptState]:
        """Return the new parameters, whether their change is zero, and the new state."""
        flatten, unflatten = self._parameters.flatten, self._unflatten
        params, grad, flat_value_fn = unflatten(x), unflatten(flat_grad), _differentiable(host)
        offered = {
            "value": jnp.asarray(value),
            "grad": grad,
            "value_fn": lambda params: flat_value_fn(flatten(params)),
            "grad_fn": lambda params, _: unflatten(host("grad_fn", flatten(params))[1]),
            "obj_fn": self._objective.loss,
        }
        change, state = self._rule.update(grad, state, params, **{k: offered[k] for k in keywords})
        if (found := jax.tree.map(jnp.shape, change)) != jax.tree.map(jnp.shape, params):
            raise ValueError(f"Its update has the shapes {found}, which are not those of params.")
        return flatten(optax.apply_updates(params, change)), ~flatten(change).any(), state

    def _negotiate(self, start: Point) -> Callable[..., Any]:
        """Find the keywords that the update takes, and return it as a function of the host."""
        self.restart(start)
        inputs, errors = self._inputs(start), []
        for keywords in _KEYWORDS:
            try:
                return _compiled_if_possible(functools.partial(self._update, keywords), inputs)
            except Exception as error:
                errors.append(error)
        if self._flat:  # A stateless transformation within it reads the structure after all.
            self._flat = False
            return self._negotiate(start)
        cause = next((e for e in errors if "unexpected keyword" not in str(e).lower()), errors[-1])
        raise TypeError(
            f"tune cannot run this optimizer, whose update fails with: {cause}\n"
            f"tune offers it one gradient of the loss, and the keywords {', '.join(_KEYWORDS[0])}. "
            "optax.lookahead and optax.contrib.sam pass none of those on, so put inside them an "
            "optimizer that needs only the gradient. One that needs anything else, such as a "
            "gradient for each example, needs a loop of your own."
        ) from cause


def _compiled_if_possible(update: Callable[..., Any], inputs: Any) -> Callable[..., Any]:
    """An update that cannot be traced runs without `jit`, and is first tried on a constant loss."""

    def eager(*arguments: Any) -> Any:
        with jax.disable_jit():
            return update(*arguments)

    try:
        return Staged(update, inputs[1:3], *inputs)
    except _NEEDS_VALUES:
        eager(lambda *_: inputs[1:3], *inputs)
        return eager


def _differentiable(host: Host) -> Callable[[jax.Array], jax.Array]:
    """The loss as a JAX function of a vector, whose value and gradient come from the host."""

    @jax.custom_jvp
    def value_fn(x: jax.Array) -> jax.Array:
        return jnp.asarray(host("value_fn", x)[0])

    @value_fn.defjvp
    def value_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[jax.Array, jax.Array]:
        value, grad = host("value_fn", *primals)
        return jnp.asarray(value), jnp.vdot(grad, *tangents).astype(value.dtype)

    return value_fn


def _is_lbfgs(optimizer: Any, vector: jax.ShapeDtypeStruct) -> bool:
    """Whether this is L-BFGS, a learning rate and a line search, to which a pytree is one vector.

    Given as such, it costs the same for any number of leaves. A hundred take minutes to compile.
    """
    try:
        direction, rate, _ = state = jax.eval_shape(optimizer.init, vector)
    except Exception:  # It has other parts, or expects the structure of `params`, as a mask does.
        return False
    plain = type(rate) in (optax.EmptyState, optax.ScaleByScheduleState)
    return type(state) is tuple and isinstance(direction, optax.ScaleByLBFGSState) and plain


def _looks_ahead(optimizer: Any, params: Any) -> bool:
    """Whether the optimizer works on pairs of fast and slow parameters."""

    def is_lookahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    try:
        state = jax.eval_shape(optimizer.init, optax.LookaheadParams.init_synced(params))
    except Exception:  # It expects the structure of `params`, as a mask does.
        return False
    return any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead)))


def _on_fast_parameters(lookahead: Any) -> optax.GradientTransformationExtraArgs:
    """Make a lookahead optimizer an ordinary one, by keeping the slow parameters in its state."""

    def init(params: Any) -> Any:
        return params, lookahead.init(optax.LookaheadParams.init_synced(params))

    def update(updates: Any, state: Any, params: Any, **extras: Any) -> tuple[Any, Any]:
        slow, inner = state
        pair = optax.LookaheadParams(params, slow)
        change, inner = lookahead.update(updates, inner, pair, **extras)
        return change.fast, (optax.apply_updates(slow, change.slow), inner)

    return optax.GradientTransformationExtraArgs(init, update)
