"""One step: tableaus, stage equations, their solution and its derivative, and the methods."""
