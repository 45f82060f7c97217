"""Inverses of stacks of matrices, some of which may be singular."""

import numpy as np

SMALL_MATRIX = 24  # rows, up to which the compiled inverse is quicker than LAPACK's


def inverses(stack: np.ndarray) -> np.ndarray:
    """Return each matrix's inverse, or NaN for one that is singular, where NumPy would refuse the whole stack."""
    if stack.shape[1] <= SMALL_MATRIX:
        from robust.models.response.kernels.inverses import invert_all

        found = np.empty(stack.shape, complex)
        invert_all(np.array(stack, complex, order="C"), found)
        return found if np.iscomplexobj(stack) else found.real
    try:
        return np.linalg.inv(stack)
    except np.linalg.LinAlgError:
        singular = np.linalg.slogdet(stack).sign == 0
        found = np.linalg.inv(np.where(singular[:, None, None], np.eye(stack.shape[1]), stack))
        found[singular] = np.nan
        return found
