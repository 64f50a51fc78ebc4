"""Running any function of one member as a kernel, to compare it with plain JAX."""

from contextlib import nullcontext
from unittest.mock import patch

import jax
import numpy as np

from clebschjax.backends.compiler import llvm
from clebschjax.backends.compiler.translate import translate
from clebschjax.backends.kernel import compile_kernel


def traced(function, inputs, shared):
    rows = (x if is_shared else x[0] for x, is_shared in zip(inputs, shared, strict=True))
    return jax.make_jaxpr(function)(*rows)


def graph_of(function, *inputs, shared=None):
    shared = shared or [False] * len(inputs)
    return translate(traced(function, inputs, shared), shared)[0]


def as_kernel(function, *inputs, shared=None, sites=0):
    """The leaves of the result. An input that is not shared has a row for each member."""
    shared = shared or [False] * len(inputs)
    inputs = list(map(np.asarray, inputs))
    members, member = len(inputs[shared.index(False)]), traced(function, inputs, shared)
    kernel = compile_kernel(member, shared, alone=members == 1, sites=sites)
    return jax.device_get(kernel(members, member.out_avals, *inputs))


def as_plain_jax(function, *inputs, shared=None):
    axes = [None if s else 0 for s in shared or [False] * len(inputs)]
    return jax.device_get(jax.tree.leaves(jax.jit(jax.vmap(function, axes))(*inputs)))


def assert_as_jax(function, *inputs, shared=None, tolerance=0, sites=0):
    found = as_kernel(function, *inputs, shared=shared, sites=sites)
    expected = as_plain_jax(function, *inputs, shared=shared)
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance, strict=True)


def with_avx2(wanted=True):
    """A context in which a processor with wider vectors gets code for AVX2."""
    if not wanted or llvm.vector_bytes() == 32:
        return nullcontext()
    return patch.object(llvm, "processor", lambda: ("haswell", ""))
