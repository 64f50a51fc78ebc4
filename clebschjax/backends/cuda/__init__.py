"""Kernels for an NVIDIA GPU: one member in each thread. docs/gpu.md describes them."""
