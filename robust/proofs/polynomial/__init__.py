"""The quick proofs, for full blocks: polynomials of high order on a few dozen pieces of the axis."""
