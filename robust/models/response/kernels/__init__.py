"""Compiled evaluation of systems. Import these late: Numba is slow to load."""
