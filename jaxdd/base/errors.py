"""Errors raised by properties that have no value.

They are also AttributeErrors, so that `hasattr` returns False.
"""


class MissingValueError(ValueError, AttributeError):
    """A property was read that needs something the run did not have."""


class TracedValueError(TypeError, AttributeError):
    """A property was read that is not available while JAX traces."""
