"""Proofs that a loop is stable, and that a peak holds at every frequency."""
