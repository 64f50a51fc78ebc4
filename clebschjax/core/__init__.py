"""What every layer uses: arrays, settings, warnings, masked loops and the unstable parts of JAX."""
