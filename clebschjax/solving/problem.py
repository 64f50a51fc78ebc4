"""All that is static about a run, and so decides what is compiled."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from clebschjax.layout import xla
from clebschjax.layout.lanes import Lanes
from clebschjax.methods.scheme import Scheme
from clebschjax.methods.stages import StageSolver
from clebschjax.solving.stepper import Stepper
from clebschjax.solving.walk import Parameters

_LONGEST_SEGMENT, _SHORTEST_SEGMENT, _SEGMENT_OF_LONG_STEPS = 128, 8, 32
# The unknowns that one member's tape may hold, and that a block may work on at a time.
_TAPE_ENTRIES, _BLOCK_ENTRIES = 2**21, 2**15


class Block(NamedTuple):
    """Where a problem runs.

    Attributes:
        lanes: How many members run side by side.
        cpu: Whether the platform is a CPU.
        derivatives: How many times the run is differentiated, in either mode.
        under_jvp: Whether one of those times is in forward mode.
    """

    lanes: int
    cpu: bool
    derivatives: int = 0
    under_jvp: bool = False


@dataclass(frozen=True, eq=False)
class Problem:
    """The schemes of a method for a system, and what to save.

    Attributes:
        schemes: Ways to take a step, in the order in which they are tried.
        newton_throughout: Whether to skip the sweeps.
        observe: Maps (t, mu, args) to the list of arrays to save.
        observed: The shapes and types of those arrays.
        state: The shape and type of μ.
    """

    schemes: tuple[Scheme, ...]
    newton_throughout: bool
    observe: Callable[[Array, Array, Any], list[Array]]
    observed: tuple[jax.ShapeDtypeStruct, ...]
    state: jax.ShapeDtypeStruct

    @cached_property
    def segment(self) -> int:
        """The number of steps after which a run starts afresh from μ.

        At each multiple of it the lift, the scale and the predictor are renewed. So the state there
        is all that it takes to repeat what follows, for a gradient or to resume a run.
        """
        if self.schemes[0].takes_long_steps:
            return _SEGMENT_OF_LONG_STEPS
        fitting = 2 ** int(np.log2(max(_TAPE_ENTRIES / self._unknowns, 1)))
        return int(np.clip(fitting, _SHORTEST_SEGMENT, _LONGEST_SEGMENT))

    @property
    def row_bytes(self) -> int:
        """The size of what one member saves at one time."""
        return max(sum(x.size * x.dtype.itemsize for x in self.observed), 1)

    @property
    def widest_block(self) -> int:
        """The most members that a CPU should run side by side."""
        return int(np.clip(_BLOCK_ENTRIES // self._unknowns, 1, xla.BLOCK_LANES))

    def steppers(self, block: Block, parameters: Parameters) -> list[Stepper]:
        """A stepper for each scheme. Only the last resorts to Newton's iteration unasked."""
        wide, last = block.lanes >= xla.WIDE_LANES, self.schemes[-1]

        def unrolls(scheme: Scheme, margin: int = 0) -> bool:
            return (
                block.cpu and scheme.can_unroll(block.derivatives + margin) and xla.fusion_works()
            )

        # A scheme that may decline a member is worth having only if it is unrolled.
        schemes = [scheme for scheme in self.schemes if scheme is last or unrolls(scheme)]

        def stepper(scheme: Scheme) -> Stepper:
            # Fallbacks and second derivatives are built to compile fast, more than to run fast.
            fallback = scheme is not schemes[0]
            tuned = (wide or not fallback) and block.derivatives < 2
            unrolled = tuned and unrolls(scheme, margin=fallback)
            lanes = Lanes(block.lanes, unrolled, hinted=not block.under_jvp)
            sweeps = tuned and not self.newton_throughout
            solver = StageSolver(lanes, sweeps, newton=not sweeps or scheme is last)
            return Stepper(scheme if unrolled else scheme.for_arrays(), solver, solver)

        first, *others = map(stepper, schemes)
        if wide and first.solver.sweeps and not block.under_jvp:
            first = first.sweeping_ahead(parameters, with_adjoint=block.derivatives > 0)
        return [first, *others]

    @property
    def _unknowns(self) -> int:
        return max(int(np.prod(self.schemes[-1].shape)), self.state.size)
