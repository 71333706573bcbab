"""Errors of properties that have no value. As AttributeErrors, they let `hasattr` answer False."""


class MissingValueError(ValueError, AttributeError):
    """The run did not have what this property needs."""


class TracedValueError(TypeError, AttributeError):
    """This property cannot be read while JAX traces."""
