"""Pictures of runs, drawn with matplotlib, which is imported only when one is made.

Each function draws on the axes `ax`, or on those of a new figure, and returns them.
"""

from clebschjax.plotting.controls import signal
from clebschjax.plotting.curves import components, errors, history, section
from clebschjax.plotting.directions import body_axes
from clebschjax.plotting.magnets import structure_factor, texture
from clebschjax.plotting.portrait import phase_portrait
from clebschjax.plotting.stability import branch, spectrum
from clebschjax.plotting.surfaces import orbit, vorticity

__all__ = [
    "body_axes",
    "branch",
    "components",
    "errors",
    "history",
    "orbit",
    "phase_portrait",
    "section",
    "signal",
    "spectrum",
    "structure_factor",
    "texture",
    "vorticity",
]
