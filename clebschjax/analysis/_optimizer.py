"""An optax optimizer as `tune` sees it: a rule that proposes the next point."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from clebschjax.analysis._objective import Box, Objective, Point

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
    """An optax optimizer, given whatever it asks of the loss."""

    def __init__(self, optimizer: Any, objective: Objective, start: Point) -> None:
        if isinstance(optimizer, type) or not all(
            callable(getattr(optimizer, name, None)) for name in ("init", "update")
        ):
            raise TypeError(
                "optimizer must be an optax optimizer such as optax.adam(0.01), "
                f"but got {optimizer!r}."
            )
        self._objective = objective
        with _optax_settings():
            paired = _looks_ahead(optimizer, objective.unflatten(start.x))
            self._rule = _on_fast_parameters(optimizer) if paired else optimizer
            self._keywords, self._eager = self._negotiate(start)
        self._compiled = jax.jit(functools.partial(self._update, self._keywords))

    def init(self, point: Point) -> optax.OptState:
        """Return the state of an optimizer that starts afresh from `point`."""
        with _optax_settings():
            return self._rule.init(self._objective.unflatten(point.x))

    def propose(self, point: Point, state: optax.OptState, box: Box) -> Proposal:
        """Make one update, during which the loss is evaluated only inside `box`."""
        objective = self._objective
        params = objective.unflatten(point.x)
        inputs = params, *objective.as_jax(box.project(point)), state
        trials: list[Point] = []

        def grad_fn(params: Any, _: int) -> Any:
            x = objective.flatten(params)
            grad = objective.at(box.clip(x)).grad if np.isfinite(x).all() else x
            return objective.unflatten(grad)

        with _optax_settings():
            if self._eager:
                # Compiling this update would compile the loss anew at each place that calls it.
                with jax.disable_jit():
                    value_fn = objective.clipped_to(box, trials)
                    moved, change, state = self._update(self._keywords, *inputs, value_fn, grad_fn)
            else:
                moved, change, state = self._compiled(*inputs)
        return Proposal(
            objective.flatten(moved), state, trials, not objective.flatten(change).any()
        )

    def _update(
        self,
        keywords: tuple[str, ...],
        params: Any,
        value: jax.Array,
        grad: Any,
        state: optax.OptState,
        value_fn: Callable[..., Any] | None = None,
        grad_fn: Callable[..., Any] | None = None,
    ) -> tuple[Any, Any, optax.OptState]:
        """Return the new parameters, their change and the new state."""
        offered = {"value": value, "grad": grad, "obj_fn": self._objective.loss}
        offered |= {
            "value_fn": value_fn or (lambda _: value),
            "grad_fn": grad_fn or (lambda *_: grad),
        }
        change, state = self._rule.update(grad, state, params, **{k: offered[k] for k in keywords})
        if (found := jax.tree.map(jnp.shape, change)) != jax.tree.map(jnp.shape, params):
            raise ValueError(f"Its update has the shapes {found}, which are not those of params.")
        return optax.apply_updates(params, change), change, state

    def _negotiate(self, start: Point) -> tuple[tuple[str, ...], bool]:
        """Find the keywords that the update takes, and whether it has to run outside `jit`."""
        inputs = (
            self._objective.unflatten(start.x),
            *self._objective.as_jax(start),
            self.init(start),
        )
        errors = []
        for keywords in _KEYWORDS:
            try:
                return keywords, self._runs_eagerly(keywords, inputs)
            except Exception as error:
                errors.append(error)
        cause = next((e for e in errors if "unexpected keyword" not in str(e).lower()), errors[-1])
        raise TypeError(
            f"tune cannot run this optimizer, whose update fails with: {cause}\n"
            f"tune offers it one gradient of the loss, and the keywords {', '.join(_KEYWORDS[0])}. "
            "optax.lookahead and optax.contrib.sam pass none of those on, so put inside them an "
            "optimizer that needs only the gradient. One that needs anything else, such as a "
            "gradient for each example, needs a loop of your own."
        ) from cause

    def _runs_eagerly(self, keywords: tuple[str, ...], inputs: tuple[Any, ...]) -> bool:
        """Try an update on a constant loss, and tell whether it calls that or cannot be traced."""
        calls = []

        def stand_in(result: Any) -> Callable[..., Any]:
            def function(*_: Any) -> Any:
                calls.append(True)
                return result

            return function

        value_fn, grad_fn = stand_in(inputs[1]), stand_in(inputs[2])
        update = functools.partial(self._update, keywords, value_fn=value_fn, grad_fn=grad_fn)
        try:
            jax.eval_shape(update, *inputs)
        except _NEEDS_VALUES:
            with jax.disable_jit():
                update(*inputs)
            return True
        return bool(calls)


@contextlib.contextmanager
def _optax_settings() -> Iterator[None]:
    """Suspend JAX's strict modes: optax mixes dtypes, and its line search makes NaN on purpose."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
    ):
        yield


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
