"""Closed-loop time responses."""
