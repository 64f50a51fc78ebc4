"""Time and peak memory as the members or the steps grow tenfold, on the first workload."""

from collections.abc import Iterator
from itertools import pairwise

from benchmarks.contenders import ours
from benchmarks.machine import in_new_process, peak_gigabytes
from benchmarks.report import Measure, Report
from benchmarks.sizes import Sizes
from benchmarks.timing import interleaved, nanoseconds, ratio
from benchmarks.workloads import chosen

# Large ensembles take fewer steps, and long runs have few members.
_MOST_MEMBER_STEPS, _MOST_MEMBERS_OF_LONG_RUNS = 10**8, 100


def run(report: Report) -> list[Measure]:
    return in_new_process(_ascending, report.sizes)


def _ascending(sizes: Sizes) -> list[Measure]:
    """The peak memory of a process never falls, so the runs go from small to large."""
    return list(_more_steps(sizes)) + list(_more_members(sizes))


def _more_steps(sizes: Sizes) -> Iterator[Measure]:
    members = min(_MOST_MEMBERS_OF_LONG_RUNS, sizes.scaling_members[-1])
    for few, many in pairwise(sizes.scaling_steps):
        yield _growth(sizes, f"{few:,} to {many:,} steps", (members, few), (members, many))


def _more_members(sizes: Sizes) -> Iterator[Measure]:
    for few, many in pairwise(sizes.scaling_members):
        steps = min(sizes.steps, _MOST_MEMBER_STEPS // many)
        yield _growth(sizes, f"{few:,} to {many:,} members", (few, steps), (many, steps))


def _growth(sizes: Sizes, name: str, small: tuple[int, int], large: tuple[int, int]) -> Measure:
    """Compare two runs, each given by its members and its steps."""
    workload = chosen(sizes)[0]
    calls = {
        label: ours.forward(workload, workload.model.sample(members), steps)
        for label, (members, steps) in {"small": small, "large": large}.items()
    }
    times = interleaved(calls, sizes.slow_rounds)
    members, steps = large
    return Measure(
        f"{workload.name}: growth of the time, {name}",
        ratio(times["large"], times["small"]),
        "×",
        at_most=11,
        detail=f"{members:,} members × {steps:,} steps: "
        f"{nanoseconds(times['large'], members * steps):,.0f} ns, peak {peak_gigabytes():.2f} GB",
    )
