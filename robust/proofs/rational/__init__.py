"""Proofs for models without delays, from their poles and Bernstein's polynomials."""
