"""μ of matrices: block structures, bounds and their checks. Knows nothing of systems."""
