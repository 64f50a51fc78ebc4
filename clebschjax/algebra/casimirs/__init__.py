"""Finding the Casimirs of an algebra, as polynomials."""
