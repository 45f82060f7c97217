"""Exact rationals, polynomials and their roots, and the formulas and text that are made of them."""
