"""Any function of one member, run for many: by `vmap`, or as a kernel for a CPU or a GPU."""
