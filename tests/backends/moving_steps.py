"""Steps of random programs that move entries about, and that call, loop and branch."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax._src.lax.eval_jaxpr import eval_jaxpr_p
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core.primitives import closed_call_p, empty2_p

from clebschjax.core.masked import choose, rarely, repeat, total, when
from tests.backends.programs import STEPS, step

DEEPEST = 3
ONE_DEVICE = jax.device_put(0).sharding
INNER = [
    *("add iu", "mul iu", "max biuff", "lt biuff", "neg iufc", "bitwise_xor biu", "select"),
    *("convert", "reshape", "transpose", "slice_", "dynamic_slice", "gather", "reduce_max"),
    *("dynamic_update", "scatter") * 2,
]
CONTROL = ["while_", "scan", "cond", "mapped_while", "pooled"]


@step
def reshape(p):
    x = p.any_array(large=True)
    order = p.choice([None, p.rng.permutation(x.ndim).tolist()])
    p.keep(
        lax.reshape(x, p.choice([(x.size,), x.shape[::-1], (1, *x.shape[1:], *x.shape[:1])]), order)
    )


@step
def squeeze(p):
    x = p.any_array(large=True)
    axis = p.integer(0, x.ndim)
    p.keep(lax.squeeze(jnp.expand_dims(x, axis), [axis]))


@step
def transpose(p):
    x = p.any_array(2, large=True)
    p.keep(lax.transpose(x, np.roll(range(x.ndim), p.choice([-1, 1])).tolist()))


@step
def broadcast(p):
    x = p.any_array()
    shape = [p.integer(0, 3) if n == 1 else n for n in x.shape]
    axis = p.integer(0, x.ndim)
    shape.insert(axis, p.integer(1, 3))
    p.keep(lax.broadcast_in_dim(x, shape, [k for k in range(len(shape)) if k != axis]))


@step
def slice_(p):
    x = p.any_array(1, large=True)
    starts = [p.integer(0, n // 2) for n in x.shape]
    stops = [p.integer(n // 2, n) for n in x.shape]
    p.keep(lax.slice(x, starts, stops, p.choice([None, [p.integer(1, 3) for _ in x.shape]])))


@step
def reverse(p):
    x = p.any_array(1, large=True)
    p.keep(lax.rev(x, p.axes(x.ndim) or [0]))


@step
def split(p):
    x = p.any_array(1, large=True)
    axis = p.integer(0, x.ndim - 1)
    first = p.integer(0, x.shape[axis])
    p.keep(*lax.split(x, [first, x.shape[axis] - first], axis))


@step
def join(p):
    x = p.any_array(1, large=True)
    axis, y = p.integer(0, x.ndim - 1), p.array(x.dtype, x.shape)
    small = p.array(x.dtype, (*x.shape[:axis], p.integer(0, 2), *x.shape[axis + 1 :]))
    for joined in lax.concatenate([x, small, y], axis), jnp.stack([x, y], p.integer(0, x.ndim)):
        sizes = [min(n, 3) for n in joined.shape]
        p.keep(lax.dynamic_slice(joined, starts(p, joined.ndim), sizes))


@step
def unstack_and_tile(p):
    x = p.array(p.dtype(), (p.integer(1, 3), p.integer(1, 3)))
    p.keep(*jnp.unstack(x, axis=p.integer(0, 1)), lax.tile(x, [p.integer(0, 2), 2]))


@step
def pad(p):
    x = p.any_array()
    widths = [(p.integer(-min(n, 1), 2), p.integer(-(n > 1), 1), p.integer(0, 1)) for n in x.shape]
    p.keep(lax.pad(x, p.array(x.dtype, ()), widths))


@step
def iota(p):
    shape, dtype = p.shape(1), p.dtype("iufc")
    p.keep(lax.broadcasted_iota(dtype, shape, p.integer(0, len(shape) - 1)))
    p.keep(
        lax.dynamic_update_slice(lax.empty(shape, dtype), p.array(dtype, shape), [0] * len(shape))
    )


def starts(p, count):
    dtype = p.dtype("iiu")
    return [p.index(dtype=dtype) for _ in range(count)]


def window(p, x):
    return [p.choice([min(n, 1), min(n, 2), min(n, 3), n if n < 8 else 1]) for n in x.shape]


@step
def dynamic_slice(p):
    x = p.any_array(1, large=True)
    sizes = [
        p.choice([size, size, n - (n > 1)]) for size, n in zip(window(p, x), x.shape, strict=True)
    ]
    p.keep(lax.dynamic_slice(x, starts(p, x.ndim), sizes, allow_negative_indices=p.chance()))


@step
def dynamic_update(p, x=None):
    x = p.any_array(1, large=True) if x is None else x
    update = p.array(x.dtype, tuple(window(p, x)))
    p.keep(lax.dynamic_update_slice(x, update, starts(p, x.ndim), allow_negative_indices=False))


def indexing(p, x, most):
    """Indices and a window for a gather or a scatter, and the shape of what they select."""
    sizes, indexed = window(p, x), p.axes(x.ndim) or (0,)
    paired = [k for k in range(x.ndim) if k not in indexed and x.shape[k] < 5 and p.chance(0.3)]
    batch = [p.integer(0 if p.chance(0.1) else 1, most) for _ in range(p.integer(0, 1))]
    others = list(range(len(batch), len(batch) + len(paired)))
    batch += [x.shape[k] for k in paired]
    sizes = [1 if k in paired else n for k, n in enumerate(sizes)]
    dropped = [k for k, n in enumerate(sizes) if n == 1 and k not in paired and p.chance(0.7)]
    spans = [n for k, n in enumerate(sizes) if k not in paired + dropped]
    places = sorted(p.rng.permutation(len(batch + spans))[: len(spans)].tolist())
    shape = list(batch)
    for place, n in zip(places, spans, strict=True):
        shape.insert(place, n)
    numbers = map(tuple, (places, dropped, indexed, paired, others))
    return p.index((*batch, len(indexed))), list(numbers), sizes, tuple(shape)


@step
def gather(p):
    x = p.any_array(1, empty=False, large=True)
    indices, numbers, sizes, _ = indexing(p, x, 3)
    mode, fill = (
        p.choice(["clip", "fill", "promise_in_bounds"]),
        p.choice([None, x.dtype.type(1).item()]),
    )
    numbers = lax.GatherDimensionNumbers(*numbers)
    p.keep(lax.gather(x, indices, numbers, sizes, mode=mode, fill_value=fill))


def scatter_by(name, kinds):
    def apply(p, x=None):
        x = p.any_array(1, empty=False, kinds=kinds, large=True) if x is None else x
        # Where updates meet, the one that is set last is not defined.
        indices, numbers, _, shape = indexing(p, x, 1 if name == "scatter" else 3)
        numbers, mode = lax.ScatterDimensionNumbers(*numbers), p.choice(["clip", "drop"])
        exact = name in ("scatter", "scatter_min", "scatter_max")
        x = x if exact or x.dtype.kind in "iu" else p.array(x.dtype, x.shape, mild=True)
        updates = p.array(x.dtype, shape, mild=not exact)
        result = getattr(lax, name)(x, indices, updates, numbers, mode=mode)
        p.keep(result) if exact else p.check(result)

    STEPS[name] = apply


scatter_by("scatter", "biufc")
for name in "add", "sub", "mul":
    scatter_by(f"scatter_{name}", "iufc")
for name in "min", "max":
    scatter_by(f"scatter_{name}", "iuf")


@step
def scatter_apply(p):
    x = p.any_array(1, empty=False, kinds="if", large=True)
    p.keep(x.at[p.index((2,), "i4")].apply(lax.neg, mode=p.choice(["clip", "drop"])))


@step
def identities(p):
    x = p.any_array(large=True)
    x = checkpoint_name(lax.stop_gradient(jnp.copy(x)), "x")
    x = lax.with_sharding_constraint(jax.device_put(x), ONE_DEVICE)
    p.keep(
        *lax.optimization_barrier((x, lax.platform_dependent(x, tpu=jnp.copy, default=jnp.copy)))
    )
    p.keep(lax.reduce_precision(p.array("f4", (2,)), 8, 23), total(np.int32(0)))
    p.keep(empty2_p.bind(dtype=np.dtype(np.int32), memory_space=jax.memory.Space.Device) & 0)
    jax.debug.callback(lambda _: None, np.int32(1))


@step
def calls(p):
    forward, backward = jax.custom_jvp(lambda x: body(p, [x])[0]), jax.custom_vjp(jnp.copy)
    forward.defjvp(lambda x, dx: (*x, *dx))
    backward.defvjp(lambda x: (x, None), lambda _, dx: (dx,))
    p.keep(jax.jit(jax.checkpoint(forward))(backward(p.any_array(large=True))))


@step
def inner_calls(p):
    """This arises within JAX's transformations. JAX 0.10 records it as a `closed_call`."""
    x = p.any_array()
    jaxpr = jax.make_jaxpr(lax.stop_gradient)(x)
    name = "call_jaxpr" if closed_call_p is eval_jaxpr_p else "jaxpr"
    p.keep(*eval_jaxpr_p.bind(x, **{name: jaxpr}))


def body(p, carried, others=()):
    """Arrays like those that are carried: updated, passed through further loops, or replaced."""
    q, results = p.inner(*others, *carried), []
    q.run(q.choice(INNER) for _ in range(q.integer(0, 2)))
    for x in carried:
        for _ in range(q.integer(0, 2) if x.ndim and x.size else 0):
            STEPS[q.choice(["dynamic_update", "scatter"])](q, x)
            x = q.pool[-1]
        results.append(x)
    if q.depth < DEEPEST and q.chance(0.45):
        results = list(STEPS[q.choice(CONTROL)](q, results))
    q.run(q.choice(INNER) for _ in range(q.integer(0, 1)))
    like = [[y for y in q.pool if (y.shape, y.dtype) == (x.shape, x.dtype)] for x in results]
    if carried[-1].ndim == 0 and carried[0].size and carried[0].dtype.kind != "c":
        # The first array, as it was before its updates, lives on in the last.
        results[-1] = carried[0].ravel()[q.integer(-1, 0)].astype(carried[-1].dtype)
    return [
        q.choice([x, x, x, q.choice(same), q.array(x.dtype, x.shape)])
        for x, same in zip(results, like, strict=True)
    ]


def control(function):
    """A step that may be given what to carry, and returns what has become of that."""

    def apply(p, carried=None):
        if carried is None:
            x = p.any_array(p.integer(0, 1), large=True)
            carried = [x, p.choice([x, p.array(x.dtype, x.shape), p.any_array()]), p.index()]
        results = function(p, carried)
        p.keep(*results)
        return results

    STEPS[function.__name__] = apply


def turns(p, shape=()):
    own = p.inputs[np.dtype("i4"), False, False][p.integer(0, 99)]
    return (p.array("i4", shape) + p.choice([own, own, 0])) & 3


@control
def while_(p, carried):
    count = turns(p)

    def going(state):
        if p.chance(0.7):
            return state[0] < count
        x = body(p, state[1][:1])[0].ravel()
        return state[0] < count + jnp.any(x[:2] != 0)

    def turn(state):
        return state[0] + 1, body(p, state[1], [state[0]])

    return lax.while_loop(going, turn, (np.int32(0), carried))[1]


@control
def mapped_while(p, carried):
    def moved(x, i):
        return x.at[i].set(x[-1]) if x.ndim and x.size and p.chance() else jnp.flip(x)

    def loop(count, *arrays):
        def turn(state):
            return state[0] + 1, [moved(x, state[0]) for x in state[1]]

        return lax.while_loop(lambda state: state[0] < count, turn, (np.int32(0), list(arrays)))[1]

    return [x[1] for x in jax.vmap(loop)(turns(p, (2,)), *(jnp.stack([x, x]) for x in carried))]


@control
def scan(p, carried):
    length = p.choice([0, 1, 2, 3, 3, 18])

    def turn(state, row):
        after = body(p, state, [row])
        return after, p.choice([x for x in [*state, *after, row] if x.size < 30])

    rows = p.array(p.dtype(), (length, *p.choice([(), (2,)])))
    after, stacked = lax.scan(turn, carried, rows, reverse=p.chance(), unroll=p.choice([1, 2]))
    p.keep(stacked)
    return after


@control
def cond(p, carried):
    def arm():
        return (lambda x: x) if p.chance(0.3) else lambda x: body(p, x)

    if p.chance():
        return lax.cond(p.flag(), arm(), arm(), carried)
    return lax.switch(p.index(dtype="i4"), [arm() for _ in range(3)], carried)


@control
def pooled(p, carried):
    """The loops and branches that members take together."""
    flag, count = p.flag(), turns(p)

    def turn(state):
        return choose(state[0] < count, (state[0] + 1, body(p, state[1])), state)

    return p.choice([
        lambda: when(flag, lambda: body(p, carried), carried),
        lambda: rarely(flag, lambda x: choose(flag, body(p, x), x), carried),
        lambda: repeat(lambda state: state[0] < count, turn, (np.int32(0), carried))[1],
    ])()  # fmt: skip
