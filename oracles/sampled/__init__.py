"""Seeded loops with sampled controllers, and their shift-register models."""
