"""Many steps: the loops forward and back, saving, failures, ensembles and devices."""
