"""How a function of one state runs on many: lanes, unrolling, and all that is specific to XLA."""
