"""Less searching for garbage, in processes that are the package's own: the command's and the workers'."""

import gc
import sys
from typing import Any

# A candidate may leave some hundred objects that hold megabytes, so many more would let a long screen swell.
OBJECTS_BETWEEN_COLLECTIONS = 5_000


def spare_the_libraries() -> None:
    """Leave what imports make out of the search: about 300,000 objects, which last.

    Python would search them again and again, and so would joblib's workers once a second, if psutil is missing.
    """
    modules = 0

    def freeze_after_imports(phase: str, _: dict[str, Any]) -> None:
        nonlocal modules
        if phase == "start" and len(sys.modules) > modules:
            modules = len(sys.modules)
            gc.freeze()

    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    gc.callbacks.append(freeze_after_imports)
