"""An ensemble on a grid of threads: one launch, and a second for members that need a fallback.

On a GPU that would end a long launch, each of the two is as many short ones as it takes.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct, lax

from clebschjax.backends.compiler.analysis import Analysis
from clebschjax.backends.cuda import driver, ptx
from clebschjax.backends.cuda.thread import BLOCK, Thread, thread
from clebschjax.core.arrays import ceil_div
from clebschjax.core.masked import rarely

# Threads get the first number of bytes in all, or up to the second if fewer threads would leave a
# GPU idle. More would crowd out the run's arrays. None of these has been timed on a GPU.
_SCRATCH_BYTES, _MOST_SCRATCH_BYTES, _FILLING_THREADS = 2**28, 2**31, 2**15
# Threads that do not fit on a GPU at once take turns, and many turns would outlast the watchdog.
_MOST_RESUMABLE_THREADS = 2**15


class CudaKernel:
    """A function of one member for a GPU.

    Its quick thread leaves out the rare branches, and so needs none of their registers or memory.
    Its careful one has them, and rounds alike.
    """

    def __init__(self, analysis: Analysis, shared: Sequence[bool]) -> None:
        ptx.target()  # Refuse now if LLVM cannot write PTX.
        self._shared = shared
        self._resumable = any(gpu.has_watchdog for gpu in driver.gpus())
        render = partial(thread, analysis, len(shared), resumable=self._resumable)
        self.quick = render(careful=False)
        self.careful = render(careful=True) if analysis.has_fallback else None

    @cached_property
    def stack_bytes(self) -> int:
        """About what the driver reserves for each resident thread, outside XLA's pool."""
        return max(x.stack_bytes() for x in (self.quick, self.careful) if x is not None)

    def scratch_bytes(self, members: int) -> int:
        """What the threads of a launch need in all. The careful ones take over the same memory."""
        each = self.quick.scratch_bytes
        room = min(max(_SCRATCH_BYTES, each * _FILLING_THREADS), _MOST_SCRATCH_BYTES)
        needs = [each * self._blocks(self.quick, members, room)]
        if (careful := self.careful) is not None:
            needs.append(careful.scratch_bytes * self._blocks(careful, members, _SCRATCH_BYTES))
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

        def launch(thread: Thread, needed: Array, arrays: list[Array]) -> list[Array]:
            blocks = self._blocks(thread, members, room)

            def once(updated: list[Array]) -> list[Array]:
                shapes = [ShapeDtypeStruct(x.shape, x.dtype) for x in updated]
                return ptx.launch(thread.source, blocks, read, updated, shapes)

            if not self._resumable:
                # Unlike a branch, this loop of one turn leaves the arrays where they are.
                return rarely(needed, once, arrays)
            places, stopped = jnp.zeros((2, blocks * BLOCK), np.int32), needed.astype(np.int32)
            return lax.while_loop(
                lambda state: state[-1] > 0,
                lambda state: once([*state[:-1], jnp.int32(0)]),
                [*arrays, places, stopped],
            )[:-2]

        if self._resumable:
            arrays = launch(self.quick, jnp.array(True), list(map(jnp.zeros_like, written)))
        else:
            blocks = self._blocks(self.quick, members, room)
            arrays = ptx.launch(self.quick.source, blocks, read, [jnp.int32(0)], written)
        if self.careful is not None:
            arrays = launch(self.careful, arrays[-1] > 0, arrays)
        return [_members_first(x, model.dtype) for x, model in zip(arrays, results, strict=False)]

    def _blocks(self, thread: Thread, members: int, room: int) -> int:
        """A thread for each member, or as many as there is room for, but one block at least."""
        threads = min(members, _MOST_RESUMABLE_THREADS) if self._resumable else members
        needed = ceil_div(threads, BLOCK)
        if not thread.scratch_bytes:
            return needed
        return min(needed, max(room // (BLOCK * thread.scratch_bytes), 1))


def _members_last(x: Array) -> Array:
    """The parts of a complex number are entries of their own."""
    return jnp.moveaxis(jnp.stack([x.real, x.imag], -1) if jnp.iscomplexobj(x) else x, 0, -1)


def _members_first(x: Array, dtype: np.dtype) -> Array:
    x = jnp.moveaxis(x, -1, 0)
    return lax.complex(x[..., 0], x[..., 1]) if dtype.kind == "c" else x
