"""Ready-made Lie algebras with their Casimirs, and ways to combine algebras."""

from clebschjax.algebra.catalogue import heisenberg, se2, se3, se3_r3, se3_r4, so3, so21
from clebschjax.algebra.families import gl, sl, so, sp, su, u
from clebschjax.algebra.products import direct_sum, power, semidirect

__all__ = [
    "direct_sum",
    "gl",
    "heisenberg",
    "power",
    "se2",
    "se3",
    "se3_r3",
    "se3_r4",
    "semidirect",
    "sl",
    "so",
    "so3",
    "so21",
    "sp",
    "su",
    "u",
]
