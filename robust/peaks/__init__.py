"""The search over frequency for a peak or a crossover."""
