"""The commands and their flags. A flag that is not given is None."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from clebschjax.cli.settings import METHODS
from clebschjax.cli.sources import SYSTEMS, is_file, parameter_names
from clebschjax.transforms.choice import BACKENDS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See '{self.prog} --help'.")


def parser() -> argparse.ArgumentParser:
    root = _Parser(
        prog="clebschjax", description="Simulate Lie-Poisson systems with Casimirs at round-off."
    )
    commands = root.add_subparsers(dest="command", required=True)
    systems = (f"  {name:16}{', '.join(parameter_names(name))}" for name in SYSTEMS)
    simulate = commands.add_parser(
        "simulate",
        help="run an ensemble of a ready-made system, or of your own",
        description="Run an ensemble around a system's example state, or from states of your own,\n"
        "and print the errors of the energy and the Casimirs, the failures and the speed.",
        epilog="\n".join(["systems, and their parameters:", *systems]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    _add_simulate_flags(simulate)
    reproduce = commands.add_parser(
        "reproduce",
        help="repeat the paper's experiments and draw its figures",
        description="Run the Kida vortex and the controlled top as the paper does, print the "
        "errors beside those of RK4, and write the figures. Needs matplotlib.",
    )
    folder = "the folder for the figures (default: figures)"
    reproduce.add_argument("--out", type=Path, default=Path("figures"), metavar="DIR", help=folder)
    check = commands.add_parser(
        "check",
        help="see whether both back ends work on this machine, and how fast",
        description="List the devices, run the paper's experiments by each back end, and print "
        "their errors and speeds.",
    )
    check.add_argument(
        "--members", type=int, metavar="N", help="default: 256 for a CPU, 32,768 for each GPU"
    )
    stability = commands.add_parser(
        "stability",
        help="list the equilibria on a coadjoint orbit, and say which are stable",
        description="Search the coadjoint orbit of a system's example state, or of a state of your "
        "own, and print each equilibrium with its energy and its verdict.",
    )
    _add_stability_flags(stability)
    return root


def _add_simulate_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("system", nargs="?", help="one of those below, or FILE.py:NAME", **_SYSTEM)
    add("--states", type=Path, metavar="FILE", help="the initial states: .npy, or a table of text")
    add("--members", type=int, metavar="N", help="default: 1024, or fewer of a large system")
    add("--dt", type=float, help="the step (default: the system's own)")
    add("--steps", type=int, metavar="N", help="the total number (default: the system's own)")
    add("--t1", type=float, help="the end of a run with error control, in place of --dt, --steps")
    add("--rtol", type=float, help="the tolerance of error control (default: 1e-8)")
    add("--saves", type=int, metavar="N", help="with error control, times to save (default: 100)")
    add("--max-steps", type=int, metavar="N", help="the most that it may try in one chunk")
    add("--max-dt", type=float, metavar="DT", help="the longest step that it may take")
    add("--order", type=int, help="even, to 16 (default: 4, or 10 with --t1); projected: 2, 5 or 8")
    add("--method", type=str.lower, choices=list(METHODS), help="default: as for cj.solve")
    add("--nodes", type=int, metavar="N", help="for conservative (default: as few as will do)")
    add("--backend", choices=BACKENDS, help="default: auto (a kernel where that pays)")
    add("--stage-solver", choices=["auto", "newton"], help="default: auto (sweeps, then Newton)")
    example = "as in epsilon=0.3 or inertia=1,2,3"
    add("--param", help=f"set a parameter, {example}; may be repeated", **_PARAM)
    add("--args", metavar="NAME", help="the variable of FILE.py to pass as args")
    add("--x0", metavar="NAME", help="the variable of FILE.py that is every member's initial x")
    add("--seed", type=int, help="of the initial states and the noise (default: 0)")
    kept = "keep every Kth step (default: about 100 in all)"
    add("--save-every", type=int, metavar="K", help=kept)
    switch = argparse.BooleanOptionalAction
    add("--progress", action=switch, help="show a progress bar (default: at a terminal)")
    add("--out", type=Path, metavar="FILE", help="save to this .npz file as the run goes")
    add("--resume", type=Path, metavar="FILE", help="finish the run that --out saved in this file")


def _add_stability_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("system", help="as for simulate: a name, or FILE.py:NAME", **_SYSTEM)
    add("--state", type=_numbers, metavar="MU", help="as in 0,0,1 (default: the example state)")
    add("--param", help="as for simulate", **_PARAM)
    add("--args", metavar="NAME", help="the variable of FILE.py to pass as args")
    add("--x0", metavar="NAME", help="the variable of FILE.py that is the guess for x")
    add("--starts", type=int, metavar="N", help="default: until a batch finds nothing new")
    add("--seed", type=int, default=0, help="of the random starts (default: 0)")
    add("--minimize", action="store_true", help="find only the minimum of h below the state")


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected NUMBER,NUMBER,..., got {text!r}") from None


def _system(text: str) -> str:
    if text not in SYSTEMS and not is_file(text):
        raise argparse.ArgumentTypeError(
            f"invalid choice: {text!r} (choose from {', '.join(SYSTEMS)}, or give FILE.py:NAME)"
        )
    return text


def _assignment(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    name = name.strip().replace("-", "_")
    try:
        numbers = [_number(part) for part in value.split(",")]
    except ValueError:
        if value.isidentifier():
            return name, value
        raise argparse.ArgumentTypeError(
            f"expected NAME=NUMBER, NAME=NUMBER,NUMBER,... or NAME=WORD, got {text!r}"
        ) from None
    return name, numbers if len(numbers) > 1 else numbers[0]


def _number(text: str) -> int | float:
    try:
        return int(text)
    except ValueError:
        return float(text)


# How both commands read the arguments that they share.
_SYSTEM: dict[str, Any] = {"type": _system, "metavar": "SYSTEM"}
_PARAM: dict[str, Any] = {"type": _assignment, "action": "append", "metavar": "NAME=VALUE"}
