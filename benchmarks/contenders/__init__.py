"""The codes that are compared. Each gives calls that return the final states, (members, n)."""
