"""Running any function of one member as a kernel, to compare it with plain JAX."""

import jax
import numpy as np

from clebschjax.backends.kernel import compile_kernel


def as_kernel(function, *inputs, shared=None):
    """The leaves of the result. Inputs that are not shared have the members along the first axis."""
    shared = shared or [False] * len(inputs)
    inputs = list(map(np.asarray, inputs))
    members = len(inputs[shared.index(False)])
    member = jax.make_jaxpr(function)(
        *(x if s else x[0] for x, s in zip(inputs, shared, strict=True))
    )
    kernel = compile_kernel(member, shared, alone=members == 1)
    return jax.device_get(kernel(members, member.out_avals, *inputs))


def as_plain_jax(function, *inputs, shared=None):
    axes = [None if s else 0 for s in shared or [False] * len(inputs)]
    return jax.device_get(jax.tree.leaves(jax.jit(jax.vmap(function, axes))(*inputs)))
