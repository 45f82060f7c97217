"""Compiled responses of controllers. Import them late: Numba is slow to load."""
