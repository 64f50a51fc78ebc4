"""The `reproduce` command."""

from argparse import Namespace

from clebschjax.cli.exit_codes import ExitCode
from clebschjax.cli.paper.experiments import Experiment, run_experiment
from clebschjax.plotting.axes import require_matplotlib
from clebschjax.systems import ControlledTop, Kida


def command(flags: Namespace) -> ExitCode:
    """Run the paper's experiments, print their errors, and write its figures."""
    require_matplotlib()
    from clebschjax.cli.paper import figures

    flags.out.mkdir(parents=True, exist_ok=True)
    kida = run_experiment(Kida(), duration=1000)
    _print_errors("Kida vortex", kida)
    top = run_experiment(ControlledTop(), duration=30)
    _print_errors("Controlled top", top)
    for name, figure in {
        "kida-trajectory": figures.trajectory(kida, until=100),
        "kida-errors": figures.invariant_errors(kida),
        "kida-momentum-map": figures.momentum_map_errors(kida),
        "top-errors": figures.invariant_errors(top),
        "top-momentum-map": figures.momentum_map_errors(top),
    }.items():
        path = flags.out / f"{name}.png"
        figure.savefig(path, dpi=130)
        print(f"Wrote {path}")
    return ExitCode.SUCCESS


def _print_errors(title: str, experiment: Experiment) -> None:
    print(f"{title}, dt = {experiment.model.dt:g}, t <= {experiment.solution.ts[-1]:g}")
    print(f"  {'largest error':20}{'Gauss 4':>9}{'RK4':>9}")
    for name, error in experiment.rk4.largest.items():
        print(f"  {name:20}{experiment.gauss.largest[name]:9.1e}{error:9.1e}")
    worst = max(experiment.gauss.largest[name] for name in experiment.components_of_j)
    print(f"  {f'J ({len(experiment.components_of_j)} components)':20}{worst:9.1e}\n", flush=True)
