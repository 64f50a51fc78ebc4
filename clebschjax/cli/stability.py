"""The `stability` command: the equilibria on one coadjoint orbit, with their verdicts."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np

from clebschjax.cli import sources
from clebschjax.cli.exit_codes import ExitCode
from clebschjax.geometry.coupled import with_x
from clebschjax.stability.equilibria import equilibria
from clebschjax.stability.equilibrium import equilibrium
from clebschjax.stability.results import Equilibrium, explanation, listed

_MAX_ROWS = 40  # About a screen.
# A larger system has too many equilibria to list, unless the user asks for so many starts.
_MAX_DIM = 32


def command(flags: Namespace) -> ExitCode:
    """Search the orbit of a state, and print a row for each equilibrium."""
    system, args, x0 = sources.load(flags.system, dict(flags.param or ()), flags.args, flags.x0)
    state = _state(flags, system)
    descends = flags.minimize or (system.algebra.dim > _MAX_DIM and flags.starts is None)
    if descends and flags.starts is not None:
        raise ValueError(
            "--minimize descends from one state, so --starts has no use. Leave it out."
        )
    with sources.blaming(flags.system):
        if descends:
            lowest = equilibrium(system, state, args, minimize=True, x0=x0, throw=False)
            points, failure = [lowest] * bool(lowest.success), explanation(lowest._reason)
        else:
            points = equilibria(system, state, args, x0=x0, starts=flags.starts, seed=flags.seed)
            failure = "No search converged. There may be no equilibrium on this orbit."
        energy = with_x(system, system.energy, "energy")
        energies = [float(energy(0.0, point.mu, point.x, args)) for point in points]

    print(f"{flags.system}, on the coadjoint orbit through {listed(state)}")
    if not points:
        print(f"clebschjax: {failure}", file=sys.stderr)
        return ExitCode.MEMBERS_FAILED
    print(f"\n{'energy':>14}  {'verdict':10}{'growth rate':>11}  mu")
    for point, value in zip(points[:_MAX_ROWS], energies, strict=False):
        print(f"{value:14.8g}  {point.verdict:10}{_growth(point):>11}  {listed(point.mu, 12)}")
    if len(points) > _MAX_ROWS:
        print(
            f"… and {len(points) - _MAX_ROWS} more of higher energy, which cj.equilibria returns."
        )
    if descends:
        print(f"\nThis is the minimum of h below the state. {explanation(points[0]._reason)}")
    else:
        verdicts, counts = np.unique([point.verdict for point in points], return_counts=True)
        tally = ", ".join(f"{n} {verdict}" for verdict, n in zip(verdicts, counts, strict=True))
        print(f"\nFound {tally}. A connected family of equilibria counts as one.")
        print("A search is no proof that there are no more.")
    return ExitCode.SUCCESS


def _state(flags: Namespace, system: Any) -> np.ndarray:
    if flags.state is None and not hasattr(system, "example_state"):
        raise ValueError(f"{flags.system} has no example state. Give one, as in --state 0,0,1.")
    state = np.asarray(system.example_state if flags.state is None else flags.state, float)
    if state.shape != (system.algebra.dim,) or not np.isfinite(state).all():
        raise ValueError(
            f"--state must be {system.algebra.dim} finite numbers with commas between them, got "
            f"{listed(state)}."
        )
    return state


def _growth(point: Equilibrium) -> str:
    return f"{float(point.eigenvalues[0].real):.6g}" if point.verdict == "unstable" else "-"
