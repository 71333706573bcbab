"""Warnings that point at the user's own line."""

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


def warn_user(message: str) -> None:
    """Give a `UserWarning` at the line that called into jaxdd."""
    frame, level = inspect.currentframe(), 1
    # The __init__ that a dataclass writes for itself has no file.
    while frame and frame.f_back and frame.f_code.co_filename.startswith((_PACKAGE, "<string>")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
