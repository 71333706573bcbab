"""Rounding that does not depend on the unit in which its input was written."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from jaxdd.base.trees import numpy_for, values_of

_keeps_last_bits = ContextVar("keeps_last_bits", default=False)


@contextmanager
def ties_as_in_release_0_2() -> Iterator[None]:
    """Let the last bits decide ties, to build the very crystal that a run of that release began."""
    token = _keeps_last_bits.set(True)
    try:
        yield
    finally:
        _keeps_last_bits.reset(token)


def without_last_bits(value: Any) -> Any:
    """Round to about ten digits, which removes what a conversion of units leaves behind.

    "1 µm" over "0.4 µm" may come out just above or just below 2.5. This makes it 2.5 exactly.
    """
    if _keeps_last_bits.get():
        return value
    fraction, exponent = np.frexp(value)
    return np.ldexp(np.round(np.ldexp(fraction, 34)), exponent - 34)


def nearest_whole(value: Any) -> Any:
    """Round to the nearest integer. A tie goes to the even one, whatever the input's units were."""
    return np.round(without_last_bits(value)).astype(int)


def without_specks(directions: Any) -> Any:
    """Zero the components that are mere rounding, such as cos 90°, but keep their derivatives."""
    xp = numpy_for(directions)
    return directions - xp.where(xp.abs(directions) < 1e-15, values_of(directions), 0)
