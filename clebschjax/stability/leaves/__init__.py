"""Where a search may go: the equations in natural units, and the invariant set of its start."""
