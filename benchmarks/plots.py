"""Curves on logarithmic axes, kept in the report and drawn as a small PNG."""

from collections.abc import Mapping, Sequence
from importlib.util import find_spec

from benchmarks.report import Report

# For each label, the points (x, y).
Curves = Mapping[str, Sequence[tuple[float, float]]]

_MOST_MARKERS = 40


def plot(report: Report, name: str, panels: Mapping[str, Curves], x: str, y: str) -> None:
    """Draw a panel for each title, with the axes labelled x and y."""
    report.curves[name] = {"x": x, "y": y, "panels": panels}
    if find_spec("matplotlib") is None:
        return
    from matplotlib.figure import Figure

    figure = Figure((4.2 * len(panels) + 2, 3.6), layout="constrained")
    axes = figure.subplots(1, len(panels), squeeze=False)[0]
    for ax, (title, curves) in zip(axes, panels.items(), strict=True):
        for label, points in curves.items():
            style = ".-" if len(points) <= _MOST_MARKERS else "-"
            ax.loglog(*zip(*points, strict=True), style, label=label)
        ax.set(title=title, xlabel=x, ylabel=y)
        ax.grid(alpha=0.3)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    figure.savefig(report.folder / f"{name}.png", dpi=90)
