"""The paper's numerical figures. Importing this module needs matplotlib."""

from dataclasses import replace
from typing import Any

from matplotlib.figure import Figure

from clebschjax import plotting
from clebschjax.cli.paper.experiments import Experiment
from clebschjax.geometry.dual_pair import dual_pair

_GAUSS: dict[str, Any] = {"color": "tab:red"}
_RK4: dict[str, Any] = {"color": "tab:blue", "dashes": (4, 2)}


def trajectory(experiment: Experiment, until: float) -> Figure:
    """μ in time, and its orbit where the level sets of the energy and the Casimir meet."""
    model, whole = experiment.model, experiment.solution
    rows = round(until / model.dt) + 1
    solution = replace(whole, ts=whole.ts[:rows], mu=whole.mu[:rows])
    figure = Figure((11, 4.5), layout="constrained")
    left, right = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2, projection="3d")
    plotting.components(solution, labels=model.labels, ax=left).set_title("Time evolution")
    plotting.orbit(model, solution, energy=True, ax=right)
    right.set_title("The orbit on the level sets of h (green) and f₁ (orange)")
    return figure


def invariant_errors(experiment: Experiment) -> Figure:
    """The errors of the energy and of each Casimir, for both methods."""
    titles = ["Hamiltonian", *(f"Casimir f{index}" for index in "₁₂₃")]
    figure, panels = _panels(list(experiment.rk4.errors), columns=2)
    for (name, ax), title in zip(panels.items(), titles, strict=False):
        plotting.errors({"RK4": experiment.rk4}, name, ax=ax, **_RK4)
        plotting.errors({"Gauss–Legendre": experiment.gauss}, name, ax=ax, **_GAUSS)
        ax.set_title(title)
    return figure


def momentum_map_errors(experiment: Experiment) -> Figure:
    """The error of each component of J."""
    figure, panels = _panels(experiment.components_of_j, columns=3, sharey=True)
    formulas = "q·p", *dual_pair(experiment.model.algebra).formulas[1:]
    for (name, ax), formula in zip(panels.items(), formulas, strict=True):
        plotting.errors(experiment.gauss, name, ax=ax, **_GAUSS)
        ax.set_title(f"{name} = {formula}", fontsize="small")
        ax.get_legend().remove()
    return figure


def _panels(names: list[str], columns: int, sharey: bool = False) -> tuple[Figure, dict[str, Any]]:
    rows = len(names) // columns
    figure = Figure((11, 0.8 + 3 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, sharey=sharey, squeeze=False)
    return figure, dict(zip(names, axes.flat, strict=True))
