"""Getting axes to draw on, and names to put on them."""

from collections.abc import Sequence, Sized
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from mpl_toolkits.mplot3d import Axes3D
else:  # The plots name these in annotations, and must import without matplotlib.
    Axes = Axes3D = Any

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_MAX_LEGEND_ENTRIES = 12  # A much longer legend crowds the figure, and its colours repeat.


def require_matplotlib() -> None:
    """Raise an ImportError that names the remedy, unless matplotlib can be imported."""
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which the plot extra brings. Run: pip install matplotlib"
        ) from error


def axes(ax: Any, projection: str | None = None) -> Any:
    """Return `ax`, or if it is None the axes of a new figure."""
    require_matplotlib()
    import matplotlib.axes

    if isinstance(ax, matplotlib.axes.Axes):
        return ax
    if ax is not None:
        raise TypeError(
            f"ax must be one matplotlib Axes, but got a {type(ax).__name__}. "
            "From plt.subplots, pass one of the axes that it returns."
        )
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained").add_subplot(projection=projection)


def require_3d(ax: Any, plot: str) -> None:
    if ax is not None and axes(ax).name != "3d":
        raise ValueError(f'{plot} needs three-dimensional axes: make them with projection="3d".')


def add_legend(ax: Any, curves: int) -> None:
    """Name the curves beside the axes, unless they are too many."""
    if curves <= _MAX_LEGEND_ENTRIES:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def component_names(labels: Sequence[str] | None, dim: int, symbol: str = "μ") -> Sequence[str]:
    """Return `labels`, or if it is None the names μ₁, μ₂, …."""
    if labels is None:
        return [f"{symbol}{index + 1}".translate(_SUBSCRIPTS) for index in range(dim)]
    if not isinstance(labels, Sized) or getattr(labels, "ndim", 1) != 1:
        raise TypeError(f"labels must be a sequence of {dim} names, but got {labels!r}.")
    if len(labels) != dim:
        raise ValueError(f"labels must name all {dim} components, but has {len(labels)} names.")
    return labels
