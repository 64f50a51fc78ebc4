"""The `check` command: whether both back ends work on this machine, and how fast."""

import time
from argparse import Namespace
from collections.abc import Callable
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NamedTuple

import jax
import numpy as np

from clebschjax.backends.cuda import trial
from clebschjax.cli.exit_codes import ExitCode
from clebschjax.methods.clebsch import Clebsch
from clebschjax.solving.solve import solve_ensemble
from clebschjax.systems import ControlledTop, Kida, Model

# The paper's method gives the same states from any lift, but for round-off that the run amplifies.
_TOLERANCE = 1e-9
_CPU_MEMBERS, _MEMBERS = 256, 2**15  # Enough to keep a CPU's or a GPU's lanes busy.


class _Case(NamedTuple):
    """A system, and its state after some of the paper's steps by an independent code."""

    name: str
    model: Callable[[], Model]
    steps: int
    end: tuple[float, ...]


CASES = (
    _Case(
        "Kida vortex", Kida, 1000, (-1.0705326587161579, -2.273611384350403, -2.5622936795819564)
    ),
    _Case(
        "Controlled top",
        ControlledTop,
        3000,
        (
            *(-0.05123938097254688, -0.019822904285678122, 0.024),
            *(-0.019682343869398017, 0.027269513781700297, 0.0012212526013973854),
            *(0.12524928513141936, 0.05761122085387933, 0.990451192036133),
        ),
    ),
)


def command(flags: Namespace) -> ExitCode:
    """List the devices, and run the paper's experiments on them by each back end."""
    default = _CPU_MEMBERS if jax.default_backend() == "cpu" else _MEMBERS
    members = default * jax.local_device_count() if flags.members is None else flags.members
    if members < 1:
        raise ValueError(f"--members must be at least 1, got {members}.")
    print(", ".join(map(_installed, ["clebschjax", "jax", "jaxlib", "llvmlite"])))
    passed = [_show_device(device) for device in jax.local_devices()]
    print(f"\n{members:,} members, order 4, float64. The error is that from the paper's method.")
    print(f"{'system':16}{'back end':10}{'error':>8}{'first call':>12}{'member-steps/s':>16}")
    passed += [_show_run(case, members, backend) for case in CASES for backend in ("kernel", "xla")]
    print("\nAll checks passed." if all(passed) else "\nSome checks failed.")
    return ExitCode.SUCCESS if all(passed) else ExitCode.MEMBERS_FAILED


def _installed(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"{package} (not installed)"


def _show_device(device: Any) -> bool:
    fault, verdict = None, ""
    if device in trial.local_gpus():
        fault = trial.fault(device)
        verdict = f", where kernels {'pass their trial' if fault is None else f'fail. {fault}'}"
    print(f"Device {device.id}: {device.device_kind}{verdict}")
    return fault is None


def _show_run(case: _Case, members: int, backend: str) -> bool:
    """The first and the last member start from the paper's state, and the others near it."""
    model = case.model()
    states = model.sample(members)
    states[[0, -1]] = model.example_state

    def timed() -> tuple[float, np.ndarray]:
        started = time.perf_counter()
        options: dict[str, Any] = {"method": Clebsch(), "save_every": None, "backend": backend}
        mu = solve_ensemble(model, states, model.dt, case.steps, **options).mu.block_until_ready()
        return time.perf_counter() - started, np.asarray(mu)[[0, -1], -1]

    print(f"{case.name:16}{backend:10}", end="", flush=True)
    try:
        (first, _), (seconds, ends) = timed(), timed()
    except (ValueError, RuntimeError) as failure:
        print("failed:", str(failure).partition("\n")[0])
        return False
    error, speed = np.abs(ends - case.end).max(), members * case.steps / seconds
    print(f"{error:8.1e}{first:10.1f} s{speed:16.2e}  {'ok' if error < _TOLERANCE else 'WRONG'}")
    return bool(error < _TOLERANCE)
