"""Responses in floats with error bounds, their limits, and the frequencies to take them at."""
