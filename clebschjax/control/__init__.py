"""Controls: signals of time, and tuning their parameters."""
