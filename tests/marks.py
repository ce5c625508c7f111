"""Keeps a test's costly cases out of the usual run."""

import pytest


def slow(*cases):
    """For `parametrize`. A case is one value, or a tuple of them."""
    values = [case if type(case) is tuple else (case,) for case in cases]
    return [pytest.param(*each, marks=pytest.mark.slow) for each in values]
