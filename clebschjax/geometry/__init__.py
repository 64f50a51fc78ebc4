"""A Lie–Poisson system, its canonization, its lifts and its dual pair."""
