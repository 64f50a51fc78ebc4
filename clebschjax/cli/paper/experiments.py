"""The paper's two numerical experiments."""

from dataclasses import dataclass

from clebschjax.analysis.drift import DriftReport, drift
from clebschjax.geometry.canonization import canonize
from clebschjax.methods.rk4 import RK4
from clebschjax.results.solution import Solution
from clebschjax.solving.solve import solve, solve_canonical
from clebschjax.systems import Model


@dataclass(frozen=True)
class Experiment:
    """A system run from the paper's state, with the paper's step.

    Attributes:
        model: The system.
        solution: The run by the paper's method, from one (q, p) and with no correction.
        gauss: The errors of that run, which include those of J.
        rk4: The errors of a run by RK4.
    """

    model: Model
    solution: Solution
    gauss: DriftReport
    rk4: DriftReport

    @property
    def components_of_j(self) -> list[str]:
        return [name for name in self.gauss.errors if name not in self.rk4.errors]


def run_experiment(model: Model, duration: float) -> Experiment:
    state, dt, steps = model.example_state, model.dt, round(duration / model.dt)
    gauss = solve_canonical(model, *canonize(model).lift(state), dt, steps)
    rk4 = solve(model, state, dt, steps, method=RK4())
    return Experiment(model, gauss, drift(model, gauss), drift(model, rk4))
