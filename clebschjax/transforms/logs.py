"""Saying which back end runs, on the logger `clebschjax`."""

import logging
from functools import cache

from clebschjax.transforms.choice import Choice, Task, count_unknowns
from clebschjax.transforms.operation import Adjoint, Tangent

_logger = logging.getLogger("clebschjax")
# Up to so many unknowns in a step, or dimension 32 at order 4, XLA is several times slower.
_SMALL = 320
_NAMES: dict[type, str] = {Tangent: "forward derivative", Adjoint: "reverse derivative"}


def log_choice(task: Task, choice: Choice, members: int, platform: str | None) -> None:
    """Record a choice and its reason. Warn if it makes a small system slow, unasked."""
    unknowns, is_asked = count_unknowns(task.operation.problem), task.backend == choice.backend
    if is_asked:
        reason = "it was asked for"
    else:
        reason = f"of {choice.reason}" if choice.reason else "nothing stands in its way"
    _logger.info(
        "backend=%r takes a %s on %s (members: %d, unknowns in a step: %d), because %s.",
        choice.backend,
        _NAMES.get(type(task.operation), "run"),
        platform or "this platform",
        members,
        unknowns,
        reason,
    )
    if choice.kernel is None and not is_asked and unknowns <= _SMALL:
        _warn_once(choice.reason)


@cache
def _warn_once(cause: str) -> None:
    _logger.warning(
        "A small system runs by backend='xla', which is several times slower than a kernel, "
        "because of %s. Pass backend='xla' to accept that without this warning.",
        cause,
    )
