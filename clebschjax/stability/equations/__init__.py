"""The equations of an equilibrium and of a periodic orbit, their solvers and their spectra."""
