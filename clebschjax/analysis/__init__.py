"""What to do with trajectories: drift, sections, Lyapunov spectra and the structure factor."""
