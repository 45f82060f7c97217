"""Seeded screens in both uses of a sensor, and their separate simulation."""
