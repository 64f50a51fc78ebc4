"""The `xla` back end: the function of one member, mapped over many in plain JAX."""
