"""Kernels for a CPU, with members or the sites of a lattice along the lanes of a vector."""
