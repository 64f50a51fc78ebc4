"""An ensemble on a grid of threads: one launch, and a second for members that need a fallback."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from clebschjax._arrays import ceil_div
from clebschjax.backends.compiler.analysis import Analysis
from clebschjax.backends.cuda import ptx
from clebschjax.backends.cuda.thread import BLOCK, Thread, thread

# Threads get this much scratch in all, or up to the larger amount to be enough to fill a GPU.
_SCRATCH_BYTES, _MOST_SCRATCH_BYTES, _FILLING_THREADS = 2**28, 2**31, 2**15


class CudaKernel:
    """A function of one member for a GPU.

    Its quick thread leaves out the rare branches, and so needs none of their registers or memory.
    Its careful one has them, and rounds alike.
    """

    def __init__(self, analysis: Analysis, shared: Sequence[bool]) -> None:
        ptx.target()  # Refuse now if LLVM cannot write PTX.
        self._shared = shared
        render = partial(thread, analysis, len(shared))
        self.quick = render(careful=False)
        self.careful = render(careful=True) if analysis.has_fallback else None

    def scratch_bytes(self, members: int) -> int:
        """What the threads of a launch need in all. The careful ones take over the same memory."""
        each = self.quick.scratch_bytes
        room = min(max(_SCRATCH_BYTES, each * _FILLING_THREADS), _MOST_SCRATCH_BYTES)
        needs = [each * _blocks(self.quick, members, room)]
        if (careful := self.careful) is not None:
            needs.append(careful.scratch_bytes * _blocks(careful, members, _SCRATCH_BYTES))
        return BLOCK * max(needs)

    def __call__(
        self, members: int, results: Sequence[ShapeDtypeStruct], *inputs: Array
    ) -> list[Array]:
        pairs, room = zip(inputs, self._shared, strict=True), self.scratch_bytes(members)
        read = [jnp.int32(members), *(x if same else _members_last(x) for x, same in pairs)]
        wanted = [ShapeDtypeStruct((members, *x.shape), x.dtype) for x in results]
        written = [
            *(jax.eval_shape(_members_last, x) for x in wanted),
            ShapeDtypeStruct((room // BLOCK, BLOCK), np.uint8),
            ShapeDtypeStruct((members,), np.int32),
            ShapeDtypeStruct((), np.int32),
        ]

        def launch(thread: Thread, updated: list[Array]) -> list[Array]:
            return ptx.launch(thread.source, _blocks(thread, members, room), read, updated, written)

        arrays = launch(self.quick, [jnp.int32(0)])
        if (careful := self.careful) is not None:
            # Unlike a branch, a loop of one turn leaves the arrays where they are.
            _, arrays = lax.while_loop(
                lambda state: state[0],
                lambda state: (jnp.array(False), launch(careful, state[1])),
                (arrays[-1] > 0, arrays),
            )
        return [_members_first(x, model.dtype) for x, model in zip(arrays, results, strict=False)]


def _members_last(x: Array) -> Array:
    """The parts of a complex number are entries of their own."""
    return jnp.moveaxis(jnp.stack([x.real, x.imag], -1) if jnp.iscomplexobj(x) else x, 0, -1)


def _members_first(x: Array, dtype: np.dtype) -> Array:
    x = jnp.moveaxis(x, -1, 0)
    return lax.complex(x[..., 0], x[..., 1]) if dtype.kind == "c" else x


def _blocks(thread: Thread, members: int, room: int) -> int:
    """A thread for each member, or as many as there is room for, but one block at least."""
    needed = ceil_div(members, BLOCK)
    if not thread.scratch_bytes:
        return needed
    return min(needed, max(room // (BLOCK * thread.scratch_bytes), 1))
