"""The one way to keep a result for later: in the object that it was computed from.

The object must be immutable, and the result must depend on nothing but it and the other arguments. Then no answer
depends on what was asked before, and the result is freed with its object.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def kept(function: Function) -> Function:
    """Return the function with its results stored in its first argument, under the others, which are positional."""
    shelf = f"_kept_{function.__qualname__}"

    @wraps(function)
    def keeping(owner: Any, *key: Any) -> Any:
        results = vars(owner).setdefault(shelf, {})
        if key not in results:
            results[key] = function(owner, *key)
        return results[key]

    return cast(Function, keeping)
