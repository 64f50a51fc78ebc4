"""Random programs as kernels, against plain JAX.

CLEBSCHJAX_SEEDS=first:end chooses the seeds of the slow test.
"""

import gc
import os
from contextlib import contextmanager
from functools import cache, partial

import jax
import numpy as np
import pytest

from clebschjax.backends.compiler import translate
from clebschjax.backends.compiler.arrays import divisions, folds, nests, stored, tables
from clebschjax.backends.compiler.rules import control, indexing, products, shapes
from clebschjax.backends.cuda import driver, ptx
from clebschjax.backends.kernel import compile_for_cuda, compile_kernel
from clebschjax.core.masked import ALGEBRAIC
from clebschjax.core.unstable import Primitive, called, equations, evaluate, opened
from clebschjax.jaxprs.primitives import CALLS
from tests.backends import entry_steps, moving_steps  # noqa: F401
from tests.backends.cuda import emulator
from tests.backends.long_steps import long_arrays
from tests.backends.programs import STEPS, THRESHOLDS, Program, draw_inputs
from tests.backends.support import with_avx2

MEMBERS = 19
WAYS = "widest", "avx2", "alone"
SITE_WAYS = "21 sites", "7 sites on avx2"
"""Neither number is a multiple of the lanes, and the long arrays of the programs have both."""
GPU_WAYS = "cuda", "resumable"
PARTS = 5
"""So many seeds in a row share out all the steps among them."""
SEEDS = range(*map(int, os.environ.get("CLEBSCHJAX_SEEDS", f"{PARTS}:{2 * PARTS}").split(":")))


def share_of_all_steps(seed):
    return np.random.default_rng(seed // PARTS).permutation(list(STEPS))[seed % PARTS :: PARTS]


def loops_and_branches(seed):
    return np.random.default_rng(seed).choice([*moving_steps.CONTROL, "while_", "while_"], 8)


def random_program(seed, plan=share_of_all_steps):
    """Its jaxpr, its inputs, which of them are shared, and how to compare its results."""
    rng = np.random.default_rng(seed)
    inputs, program = draw_inputs(rng, MEMBERS), Program(rng, {})
    shared = [key[-1] for key in inputs]

    @jax.named_scope(ALGEBRAIC if plan is long_arrays and seed % 4 > 1 else "verbatim")
    def member(*values):
        program.inputs.update(zip(inputs, values, strict=True))
        program.run(plan(seed))
        return program.results

    jaxpr = jax.make_jaxpr(member)(*of_member(0, inputs.values(), shared))
    return jaxpr, list(inputs.values()), shared, program.checks


quick_program = cache(random_program)


def of_member(member, inputs, shared):
    return [x if is_shared else x[member] for x, is_shared in zip(inputs, shared, strict=True)]


def by_plain_jax(jaxpr, inputs, shared):
    """One member at a time, unsimplified, and with no constants: XLA may crash to fold 1 % 0.

    Nothing is fused, or an update in place may read entries that it has already changed.
    """
    options = {"xla_backend_optimization_level": 0, "xla_disable_hlo_passes": "algsimp,fusion"}
    run = partial(jax.jit(partial(evaluate, jaxpr), compiler_options=options), opened(jaxpr)[1])
    members = [jax.device_get(run(*of_member(k, inputs, shared))) for k in range(MEMBERS)]
    return list(map(np.stack, zip(*members, strict=True)))


def disagreement(found, expected, check):
    if found.dtype.kind not in "fc":
        return found != expected
    if check.ulps is None:
        parts = [(part(found), part(expected)) for part in (np.real, np.imag)]
        same = [(a == b) & (np.signbit(a) == np.signbit(b)) | (a != a) & (b != b) for a, b in parts]
        return ~(same[0] & same[1])
    info = np.finfo(found.dtype)
    allowed = check.ulps * info.eps * np.maximum(abs(expected), check.floor) + info.tiny
    same = (found == expected) | np.isnan(found) & np.isnan(expected)
    if found.dtype.kind == "c":
        same |= ~np.isfinite(found) & ~np.isfinite(expected)
    return ~(same | np.isfinite(expected) & (abs(found - expected) <= allowed))


@contextmanager
def low_thresholds():
    with pytest.MonkeyPatch.context() as patch:
        arrays = divisions, folds, nests, stored, tables
        for module in *arrays, translate, control, indexing, products, shapes:
            for name in THRESHOLDS.keys() & vars(module):
                patch.setattr(module, name, THRESHOLDS[name])
        yield


@contextmanager
def on_a_gpu(way):
    """The PTX runs, in one launch or in short ones."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ptx, "launch", emulator.launch)
        patch.setattr(driver, "gpus", lambda: [driver.Gpu(way == "resumable", 1, 1)])
        emulator.use_ptx(patch)
        yield


def faults(jaxpr, inputs, shared, checks, ways):
    expected = by_plain_jax(jaxpr, inputs, shared)
    for way in ways:
        sites = int(way.split()[0]) if way in SITE_WAYS else 0
        count = 3 if sites else 1 if way == "alone" else MEMBERS
        with with_avx2(way.endswith("avx2")), on_a_gpu(way), low_thresholds():
            if way in GPU_WAYS:
                kernel = compile_for_cuda(jaxpr, shared)
            else:
                kernel = compile_kernel(jaxpr, shared, alone=count == 1, sites=sites)
            found = kernel(count, jaxpr.out_avals, *of_member(slice(count), inputs, shared))
            found = jax.device_get(found)
        for k, (a, b, check) in enumerate(zip(found, expected, checks, strict=True)):
            with np.errstate(all="ignore"):
                wrong = disagreement(a, b[:count], check)
            if wrong.any():
                yield f"{way}, result {k}, {check.label}: {a[wrong][:3]} for {b[:count][wrong][:3]}"


@pytest.mark.parametrize("seed", range(PARTS))
def test_a_random_program_agrees_with_jax(seed):
    assert list(faults(*quick_program(seed), [WAYS[seed % 3]])) == []


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 4))]
)
def test_random_programs_agree_with_jax_with_sites_along_the_lanes(seed):
    assert list(faults(*random_program(seed, long_arrays), [SITE_WAYS[seed % 2]])) == []


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_random_loops_and_branches_agree_with_jax(seed):
    assert list(faults(*random_program(seed, loops_and_branches), [WAYS[seed % 3]])) == []


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_random_operations_on_long_arrays_agree_with_jax(seed):
    assert list(faults(*random_program(seed, long_arrays), [WAYS[seed % 3]])) == []


@pytest.mark.slow
@pytest.mark.parametrize("plan", [share_of_all_steps, loops_and_branches, long_arrays])
@pytest.mark.parametrize("seed", SEEDS)
def test_further_programs_agree_with_jax_at_every_width(seed, plan):
    assert list(faults(*random_program(seed, plan), [*WAYS, SITE_WAYS[seed % 2]])) == []
    jax.clear_caches()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "plan", "way"),
    [
        *((seed, share_of_all_steps, "cuda") for seed in range(PARTS)),
        *((seed, loops_and_branches, "resumable") for seed in range(2)),
        (0, long_arrays, "resumable"),
    ],
)
def test_the_ptx_of_random_programs_agrees_with_jax(seed, plan, way, monkeypatch):
    monkeypatch.setattr(jax.debug, "callback", lambda *_: None)  # A GPU makes none.
    assert list(faults(*random_program(seed, plan), [way])) == []


def primitives_in(jaxpr):
    for equation in equations(jaxpr):
        yield equation.primitive.name
        if equation.primitive.name == "call_hi_primitive":
            yield from primitives_in(called(equation))


def test_the_programs_use_every_rule_for_which_this_jax_has_a_primitive():
    existing = {
        x.name for x in gc.get_objects() if type(x) is not type and issubclass(type(x), Primitive)
    }
    used = {name for seed in range(PARTS) for name in primitives_in(quick_program(seed)[0])}
    if "closed_call" in used:
        used.add("eval_jaxpr")
    assert existing.intersection([*translate._RULES, *CALLS]) - used == set()
