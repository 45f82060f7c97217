"""Cases that once went wrong, stored as numbers so that no change to a generator can replace them."""

import json
from pathlib import Path

import numpy as np
import pytest


def hard_case(test_file, name):
    """The contents of a file in the folder `hard` beside the test."""
    path = Path(test_file).with_name("hard") / name
    if path.suffix == ".json":
        return json.loads(path.read_text(encoding="utf-8"))
    with np.load(path) as arrays:
        return dict(arrays)


def hard_cases(test_file, name):
    """Each case of a file that holds several by name, as a test's parameter."""
    return [pytest.param(case, id=label) for label, case in hard_case(test_file, name).items()]
