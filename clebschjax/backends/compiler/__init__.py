"""From the jaxpr of one member to a graph of scalars, and from that to the IR of LLVM."""
