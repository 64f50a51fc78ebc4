"""The `simulate` command."""

import os
import shlex
import signal
import sys
import threading
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from clebschjax.analysis.drift import drift
from clebschjax.cli.chunks import Chunks
from clebschjax.cli.exit_codes import ExitCode
from clebschjax.cli.run import Run
from clebschjax.cli.settings import new_settings, resumed_settings
from clebschjax.solving import storage
from clebschjax.solving.assembly import finished
from clebschjax.solving.progress import steps_bar
from clebschjax.solving.solution import SolverError

_SECONDS_BETWEEN_SAVES, _RUNNING_PER_SAVING = 2.0, 10


def command(flags: Namespace) -> ExitCode:
    """Run an ensemble or finish a saved one, and report on it."""
    if flags.resume is None:
        run = Run(new_settings(flags))
    else:
        past, notes = storage.read(flags.resume)
        run = Run(resumed_settings(flags, notes), past)
    out = flags.out or flags.resume
    if out is not None:
        _require_writable(out)
    settings, first = run.settings, run.step
    print(f"system    {' '.join(repr(run.model).split())} on {run.model.algebra.name}")
    print(f"method    {run.method}")
    resumed = f", resumed at step {first:,}" if first else ""
    print(
        f"run       {settings.members:,} members, {settings.steps:,} steps of {settings.dt:g}, "
        f"saved every {settings.save_every:,}{resumed}",
        flush=True,
    )

    chunks, started = Chunks.for_run(settings, first), time.perf_counter()
    for span in chunks.spans:
        run.compile(span)
    compiling = time.perf_counter() - started
    progress = sys.stderr.isatty() if flags.progress is None else flags.progress
    with _deferred_interrupt() as interrupted:
        running = _advance(run, chunks, out, progress, interrupted)
        if out is not None and run.step:
            run.save(out)
    if run.step < settings.steps:
        return _report_interruption(run, out)

    if taken := settings.members * (run.step - first):
        print(f"compile   {compiling:.1f} s")
        print(
            f"speed     {1e9 * running / taken:,.1f} ns per member per step "
            f"({running:.3g} s in all, without compilation)"
        )
    if out is not None:
        print(f"saved     {out}")
    return _report_errors(run)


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


def _report_interruption(run: Run, out: Path | None) -> ExitCode:
    remedy = "Nothing was saved: with --out FILE a run can be resumed."
    if out is not None:
        remedy = f"To finish the run: clebschjax simulate --resume {shlex.quote(str(out))}"
    print(f"Interrupted at step {run.step:,} of {run.settings.steps:,}. {remedy}", file=sys.stderr)
    return ExitCode.INTERRUPTED


def _report_errors(run: Run) -> ExitCode:
    solution = run.solution()
    print(f"failures  {(~solution.success).sum():,} of {run.settings.members:,} members")
    print(f"\nErrors of the energy and the Casimirs:\n{drift(run.model, solution)}")
    try:
        finished(solution, throw=True)
    except SolverError as error:
        print(str(error).partition(" What was computed")[0], file=sys.stderr)
        return ExitCode.MEMBERS_FAILED
    return ExitCode.SUCCESS
