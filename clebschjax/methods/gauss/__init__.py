"""What the Gauss–Legendre methods are made of: tableaus, schemes and their error."""
