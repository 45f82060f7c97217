"""Nonlinear staged distillation columns."""

from robust.plants.column import Column
from robust.plants.library import column_a, methanol_water, petlyuk, two_product_column
from robust.plants.optimum import economic_cost
from robust.plants.signals import log_composition, log_temperature

__all__ = [
    "Column",
    "column_a",
    "economic_cost",
    "log_composition",
    "log_temperature",
    "methanol_water",
    "petlyuk",
    "two_product_column",
]
