"""Arrays in a kernel: written out in registers, or in buffers that loops go over."""
