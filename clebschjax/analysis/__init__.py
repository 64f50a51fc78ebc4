"""What to do with trajectories: drift, sections, Lyapunov spectra, control signals and tuning."""
