"""The bases of an algebra: of matrices, and well-conditioned ones."""
