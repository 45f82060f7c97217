"""Bounds on μ that hold at every frequency, from Taylor models on cells: with delays, and by branch and bound."""
