"""The proofs' compiled inner loops. Import them late: Numba is slow to load."""
