"""Choose measurements from steady-state gains."""

from robust.selection.indirect import indirect_control, indirect_subsets
from robust.selection.local_model import LocalModel

__all__ = ["LocalModel", "indirect_control", "indirect_subsets"]
