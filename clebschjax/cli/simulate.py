"""The `simulate` command."""

import os
import shlex
import signal
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import numpy as np

from clebschjax.analysis.drift import drift
from clebschjax.cli import sources
from clebschjax.cli.chunks import Chunks
from clebschjax.cli.exit_codes import ExitCode
from clebschjax.cli.run import Run
from clebschjax.cli.settings import Settings, new_settings, resumed_settings
from clebschjax.cli.tables import read_states
from clebschjax.geometry.coupled import CoupledSystem
from clebschjax.results import storage
from clebschjax.results.solution import SolverError
from clebschjax.solving.assembly import finished
from clebschjax.solving.progress import steps_bar

_SECONDS_BETWEEN_SAVES, _RUNNING_PER_SAVING = 2.0, 10  # So saving adds a tenth to the time at most.


def command(flags: Namespace) -> ExitCode:
    """Run an ensemble or finish a saved one, and report on it."""
    if flags.out is not None:
        _require_replaceable(flags.out)
    run = _new_run(flags) if flags.resume is None else _saved_run(flags)
    out = flags.out or flags.resume
    if out is not None:
        _require_writable(out)
    settings, first = run.settings, run.step
    _report_settings(run)

    chunks, started = Chunks.for_run(settings, first), time.perf_counter()
    with sources.blaming(settings.system):
        for span in chunks.spans:
            run.compile(span)
        run.catch_up()
    compiling, earlier = time.perf_counter() - started, _steps_taken(run)
    if chunks.spans:
        reason = run.choice.reason and f", because of {run.choice.reason}"
        print(f"backend   {run.choice.backend}{reason}", flush=True)
    progress = sys.stderr.isatty() if flags.progress is None else flags.progress
    with _deferred_interrupt() as interrupted:
        running = _advance(run, chunks, out, progress, interrupted)
        if out is not None and run.step:
            run.save(out)
    if run.step < settings.steps:
        return _report_interruption(run, out)

    if taken := _steps_taken(run) - earlier:
        print(f"compile   {compiling:.1f} s")
        print(
            f"speed     {1e9 * running / taken:,.1f} ns per member per step "
            f"({running:.3g} s in all, without compilation)"
        )
    if out is not None:
        print(f"saved     {out}")
    return _report_errors(run)


def _new_run(flags: Namespace) -> Run:
    settings, states = new_settings(flags), None
    if flags.states is not None:
        states = _given_states(flags.states, settings)
        if flags.members not in (None, len(states)):
            raise ValueError(
                f"{flags.states} has {len(states)} states, got --members {flags.members}. "
                "Leave that out."
            )
        settings = new_settings(Namespace(**vars(flags) | {"members": len(states)}))
    return Run(settings, None, states, flags.backend or "auto")


def _saved_run(flags: Namespace) -> Run:
    past, notes = storage.read(flags.resume)
    settings = resumed_settings(flags, notes)
    states = flags.states and _given_states(flags.states, settings)
    return Run(settings, past, states, flags.backend or "auto")


def _given_states(path: Path, settings: Settings) -> np.ndarray:
    model = settings.model()
    return read_states(path, model.algebra.dim, getattr(model, "labels", ()))


def _require_replaceable(path: Path) -> None:
    """Only a run, or an empty file, may be written over."""
    if path.is_dir() or not path.exists() or (path.is_file() and not path.stat().st_size):
        return
    with suppress(ValueError):
        if path.is_file() and storage.read(path):
            return
    raise FileExistsError(
        f"{path} exists, and is not a run that clebschjax can read, so it was left as it is. "
        "Give --out another name, or remove it first."
    )


def _require_writable(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give --out a file, as in {path / 'run.npz'}.")
    if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise OSError(f"Cannot write {path}: the folder {path.parent} is missing or read-only.")


def _advance(
    run: Run, chunks: Chunks, out: Path | None, progress: bool, interrupted: threading.Event
) -> float:
    """Run the chunks, saving now and then, and return the seconds that their steps took."""
    members, running, next_save = run.settings.members, 0.0, 0.0
    bar = steps_bar(members * chunks.last, members * chunks.first) if progress else None
    with nullcontext() if bar is None else bar:
        for steps in chunks:
            started = time.perf_counter()
            run.advance(steps)
            ended = time.perf_counter()
            running += ended - started
            if bar is not None:
                bar.update(members * steps)
            if out is not None and running >= next_save and run.step < chunks.last:
                run.save(out)
                saving = time.perf_counter() - ended
                next_save = running + max(_SECONDS_BETWEEN_SAVES, _RUNNING_PER_SAVING * saving)
            if interrupted.is_set():
                break
    return running


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """Let a first Ctrl-C set an event, so that the chunk in hand is kept. A second one raises."""
    interrupted = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield interrupted
        return

    def note(*_: object) -> None:
        interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    previous = signal.signal(signal.SIGINT, note)
    try:
        yield interrupted
    finally:
        signal.signal(signal.SIGINT, previous)


def _steps_taken(run: Run) -> int:
    """By all members together. With error control each takes its own."""
    if run.settings.t1 is None or not run.step:
        return run.settings.members * run.step
    return int(run.solution().stats["steps"].sum(dtype=int))


def _place(settings: Settings, step: int) -> str:
    return f"step {step:,}" if settings.t1 is None else f"t = {step * settings.dt:g}"


def _report_settings(run: Run) -> None:
    settings = run.settings
    name = settings.system if sources.is_file(settings.system) else repr(run.model)
    extent = f"{settings.steps:,} steps of {settings.dt:g}, saved every {settings.save_every:,}"
    if settings.t1 is not None:
        extent = f"to t = {settings.t1:g} at rtol {settings.rtol:g}, saved every {settings.dt:g}"
    resumed = f", resumed at {_place(settings, run.step)}" if run.step else ""
    print(f"system    {' '.join(name.split())} on {run.model.algebra.name}")
    print(f"method    {run.method}")
    print(f"run       {settings.members:,} members, {extent}{resumed}", flush=True)


def _report_interruption(run: Run, out: Path | None) -> ExitCode:
    settings, remedy = run.settings, "Nothing was saved: with --out FILE a run can be resumed."
    if out is not None:
        named = [settings.system] if sources.is_file(settings.system) else []
        line = shlex.join(["clebschjax", "simulate", *named, "--resume", str(out)])
        remedy = f"To finish the run: {line}"
    end = f"{settings.steps:,}" if settings.t1 is None else f"{settings.t1:g}"
    print(f"Interrupted at {_place(settings, run.step)} of {end}. {remedy}", file=sys.stderr)
    return ExitCode.INTERRUPTED


def _report_errors(run: Run) -> ExitCode:
    solution = run.solution()
    print(f"failures  {(~solution.success).sum():,} of {run.settings.members:,} members")
    print(f"\nErrors of the energy and the Casimirs:\n{drift(run.model, solution, run.args)}")
    if isinstance(run.model, CoupledSystem) or run.model.forcing or run.model.noise:
        print("Forcing, noise or states beside mu may change some of these. That is no error.")
    try:
        finished(solution, throw=True)
    except SolverError as error:
        print(str(error).partition(" What was computed")[0], file=sys.stderr)
        return ExitCode.MEMBERS_FAILED
    return ExitCode.SUCCESS
