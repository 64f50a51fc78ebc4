"""The `clebschjax` command. docs/command-line.md describes it."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

import jax

from clebschjax.cli import check, simulate, stability
from clebschjax.cli.arguments import parser
from clebschjax.cli.exit_codes import ExitCode
from clebschjax.cli.paper import reproduce

__all__ = ["main"]

_COMMANDS = {"simulate": simulate, "reproduce": reproduce, "check": check, "stability": stability}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line in 64-bit mode, and return its exit code.

    Args:
        argv: The arguments after the program's name. By default those of the process.
    """
    try:
        flags = parser().parse_args(argv)
        jax.config.update("jax_enable_x64", True)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return _COMMANDS[flags.command].command(flags)
    except SystemExit as after_help:
        return int(after_help.code or 0)
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        _say("error", error)
        return ExitCode.BAD_INPUT
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return ExitCode.INTERRUPTED


def _show_warning(message: Warning | str, *where: Any, **how: Any) -> None:
    _say("warning", message)


def _say(kind: str, message: object) -> None:
    print(f"clebschjax: {kind}:", *str(message).split(), file=sys.stderr)
