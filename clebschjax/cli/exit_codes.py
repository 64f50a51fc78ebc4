"""What the command tells the shell."""

from enum import IntEnum


class ExitCode(IntEnum):
    SUCCESS = 0
    MEMBERS_FAILED = 1
    BAD_INPUT = 2
    INTERRUPTED = 130
