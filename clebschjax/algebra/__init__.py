"""What a Lie algebra is, how to build one, and its Casimirs."""
