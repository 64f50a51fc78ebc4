"""What the package knows about XLA's CPU back end. None of it changes a result beyond rounding.

Four habits of that compiler cost up to a factor of ten on small systems:

- A loop has one output, so a function with many outputs recomputes their shared terms in each.
  `fused` makes them one loop.
- Before JAX 0.12 a `while` loop is run operation by operation, at some tens of nanoseconds each.
  Wide blocks amortize that, and `one_kernel` removes it from narrow ones.
- It hands long loops, and whatever is independent of an inner `while` loop, to a pool of threads.
  That costs more than a step of a small system, so a step is written as one chain of operations.
- It prefers 256-bit vectors even where the processor has 512-bit ones: see `compiler_options`.

None of the remedies is a documented interface. So each is tried once on a tiny program, and where
that fails or gives a wrong answer, plain JAX runs in its place.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, jaxprs_in_params

from clebschjax._arrays import ceil_div

T = TypeVar("T")
Shape = tuple[int, ...]
ScalarFunction = Callable[[Sequence[Array]], Sequence[Array]]

_COMPILES_WHOLE_LOOPS = jax.__version_info__ >= (0, 12)
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
_ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

VECTOR_LANES = 8
"""The float64 entries of the widest vector register."""

BLOCK_LANES = 344
"""The most members in a block."""

WIDE_LANES = 32
"""From this many members in a block on, speed is worth a longer compilation."""

LONGEST_BODY = 1600
"""The most operations to give `fused` at once.

Past 2,000, inputs and constants included, XLA makes each further operation a function of all the
inputs, which takes many times longer to compile. Calls of `fused` within `fused` count apart.
"""

# LLVM does not vectorize a `fused` loop of over about 120 inputs, flags and counts included.
_MOST_OPERANDS = 116

# What is known to compile inside one kernel. Calls to LAPACK, for one, do not.
_INLINE_PRIMITIVES = frozenset(
    "add and broadcast_in_dim concatenate cond convert_element_type div dynamic_slice "  # noqa: SIM905
    "dynamic_update_slice eq ge gt iota is_finite jit le lt max min mul ne neg not or abs sqrt "
    "reduce rem reshape select_n sign slice squeeze "
    "stack sub transpose while custom_jvp_call integer_pow exp log log1p expm1 sin cos tanh "
    "optimization_barrier rsqrt pow unstack split square add_any floor".split()
)


def _trial(attempt: Callable[[], bool]) -> Callable[[], bool]:
    """Turn an attempt to use a hint into a cached answer to whether it is understood."""

    @cache
    @wraps(attempt)
    def understood() -> bool:
        try:
            with jax.core.eval_context(), jax.disable_jit(False):
                return attempt()
        except Exception:  # An unknown hint can fail in any layer, with any exception.
            return False

    return understood


def _on_cpu(function: Callable[[Array], Any], **options: Any) -> Any:
    lanes = jax.device_put(np.arange(8, dtype=np.float32), jax.local_devices(backend="cpu")[0])
    return jax.jit(function, **options)(lanes)


@_trial
def fusion_works() -> bool:
    """Whether `fused` computes what it should."""
    both = partial(fused, dtypes=[np.float32] * 2)
    inner = partial(both, lambda v: [v[0] + 1, 2 * v[0]], shape=())
    plus, times = _on_cpu(lambda x: both(inner, [x], shape=(8,)))
    return np.array_equal([plus, times], [np.arange(1, 9), np.arange(0, 16, 2)])


@_trial
def _small_calls_work() -> bool:
    double_thrice = _small_call(jax.jit(lambda x: lax.fori_loop(0, 3, lambda _, y: 2 * y, x)))
    return np.array_equal(_on_cpu(double_thrice), np.arange(0, 64, 8))


@_trial
def _options_work() -> bool:
    options = _WIDE_VECTORS | _ONE_CORE
    return np.array_equal(_on_cpu(jnp.negative, compiler_options=options), -np.arange(8))


def compiler_options(one_core: bool) -> dict[str, Any]:
    """Options for the outermost `jax.jit` of a program on the CPU, which may have `one_core`."""
    options = _WIDE_VECTORS | (_ONE_CORE if one_core else {})
    return options if _options_work() else {}


def is_safe_on_threads(program: str) -> bool:
    """Whether several threads may run a compiled program at once, given its text.

    A batched LAPACK call waits for XLA's own threads, and deadlocks if they are all in such calls.
    """
    return "lapack_" not in program


def block_lanes(members: int) -> int:
    """Round up to whole vectors, but to no multiple of 64: such arrays collide in the cache."""
    if members < VECTOR_LANES // 2:
        return members
    vectors = ceil_div(members, VECTOR_LANES)
    return VECTOR_LANES * (vectors + (vectors % 8 == 0))


def can_unroll(work: float, unknowns: int, derivatives: int) -> bool:
    """Whether a sweep of so many multiplications, differentiated so often, compiles in seconds.

    The time to compile a `fused` loop grows with its operations and with its operands, and each
    derivative nearly doubles both. A second derivative also has many more such loops.
    """
    return derivatives < 2 and work <= 2000 and work * unknowns * 3.2**derivatives <= 130_000


def sweeps_ahead(operations: float, operands: int, long_steps: bool) -> int:
    """How many sweeps to write out, given the size of one and how many scalars it reads.

    Nine reach round-off at the usual steps, and fourteen at the long steps of high orders. Fewer
    than six do less than a good guess.
    """
    needed, budget = (14, 11_000) if long_steps else (9, 5400)
    affordable = budget // max(operations, 1) if operands <= _MOST_OPERANDS else 0
    return int(min(needed, affordable)) if affordable >= 6 else 0


def can_nest(operands: int, inner: Sequence[int]) -> bool:
    """Whether a `fused` loop may call others, given how many operands it and they have.

    JAX 0.10 aborts the process if the body that makes the calls is past 2,000 operations.
    """
    return 3 * operands + 2 * sum(inner) <= 1800


def fused(
    function: ScalarFunction, inputs: Sequence[Array], dtypes: Sequence[Any], shape: Shape
) -> list[Array]:
    """Apply a function of scalars to every lane, in one loop that has all of its outputs.

    The one operation with many outputs and a body of our choice is a reduction. So each input is
    repeated along an axis of length two (length one would be simplified away), and reduced by
    a function that ignores its accumulator. LLVM removes the first of the two evaluations.

    Args:
        function: Maps a list of scalars to a list of scalars with the given `dtypes`.
        inputs: Scalars, or arrays of the given shape.
        dtypes: The types of the outputs.
        shape: (lanes,), or () for a call inside another's `function`, which makes no loop.
    """
    # A reduction has one output for each operand, of the same type.
    operands = list(inputs)
    free = list(range(len(inputs)))
    slots = []
    for dtype in dtypes:
        slot = next((i for i in free if operands[i].dtype == dtype), len(operands))
        if slot == len(operands):
            operands.append(jnp.zeros((), dtype))
        else:
            free.remove(slot)
        slots.append(slot)

    def body(accumulators: Sequence[Array], values: Sequence[Array]) -> list[Array]:
        outputs = dict(zip(slots, function(values[: len(inputs)]), strict=True))
        return [outputs.get(i, unused) for i, unused in enumerate(accumulators)]

    doubled = [lax.broadcast_in_dim(x, (*shape, 2), range(x.ndim)) for x in operands]
    results = lax.reduce(doubled, [np.zeros((), x.dtype) for x in operands], body, (len(shape),))
    # StableHLO takes exponential time to simplify a reduction that has an unused result.
    results = lax.optimization_barrier(results)
    return [results[slot] for slot in slots]


def any_lane(flags: Array) -> Array:
    """`jnp.any` in one kernel. XLA splits a long reduction in three unless it has two results."""
    either = partial(jax.tree.map, lax.bitwise_or)
    return lax.bitwise_or(*lax.reduce([flags, flags], [np.False_, np.False_], either, (0,)))


def one_kernel(loop: Callable[[Array], T], stop: Array, lanes: int) -> T:
    """loop(stop), compiled as one kernel if that is faster and safe. `stop` is its last step.

    Before JAX 0.12 `fused` loops are not vectorized in such a kernel, so only narrow blocks gain.
    The result must not be differentiated.
    """
    if _COMPILES_WHOLE_LOOPS or lanes >= VECTOR_LANES or not _small_calls_work():
        return loop(stop)
    closed, shapes = jax.make_jaxpr(loop, return_shape=True)(stop)

    # XLA aborts the process if such a kernel ignores an argument. So the kernel reads them all,
    # and the barrier keeps XLA from replacing one by a constant.
    @jax.jit
    def reading_all(stop: Array, filled: list[Array]) -> list[Array]:
        touched = sum(jnp.abs(x.ravel()[0].astype(np.complex64)) for x in filled)
        given = iter(filled)
        arrays = [next(given) if x.size else jnp.zeros(x.shape, x.dtype) for x in closed.consts]
        return jax.core.eval_jaxpr(closed.jaxpr, arrays, stop + (jnp.cos(touched) > 2))

    if _compiles_inline(closed.jaxpr):
        filled = [x for x in closed.consts if x.size]
        results = _small_call(reading_all)(*lax.optimization_barrier((stop, filled)))
    else:
        results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, stop)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _small_call(function: Callable[..., Any]) -> Callable[..., Any]:
    from jax.experimental.xla_metadata import set_xla_metadata

    def call(*args: Any) -> Any:
        result = function(*args)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return call


def _compiles_inline(jaxpr: Jaxpr) -> bool:
    """Whether nothing in a program would make XLA call a library, which one kernel cannot do."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        first: Any = equation.invars[0].aval if equation.invars else None
        if name == "dot_general":
            inline = first.ndim == 1 and first.size <= 16
        elif name.startswith("reduce_"):
            inline = first.size <= 256
        else:
            inline = name in _INLINE_PRIMITIVES
        if not (inline and all(map(_compiles_inline, jaxprs_in_params(equation.params)))):
            return False
    return True
