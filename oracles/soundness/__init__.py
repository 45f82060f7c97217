"""Seeded loops whose stability, peaks and margins are known by other routes."""
