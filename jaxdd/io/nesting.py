"""Guards against deep nesting in JSON, TOML and NumPy headers, whose parsers are recursive."""

import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from tokenize import TokenError
from typing import Any

_DEEPEST = 32
_TOO_DEEP = f"it is nested more than {_DEEPEST} levels deep"
# The time and the memory that tomllib takes for a.b.c… grow as the square of its length.
_LONG_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{4 * _DEEPEST}}}"""
)


def from_json(text: str | bytes) -> Any:
    return _parsed(json.loads, text)


def json_attribute(name: str, text: str | None, kind: type) -> Any:
    """Parse a file's JSON attribute and check that it is a `kind`; return None if it is absent."""
    try:
        content = None if text is None else from_json(text)
    except (ValueError, TypeError) as error:
        raise ValueError(f"its attribute {name} is damaged: {error}") from None
    if content is not None and not isinstance(content, kind):
        raise ValueError(f"its attribute {name} is damaged: it holds no {kind.__name__}")
    return content


def from_toml(text: str) -> dict[str, Any]:
    import tomllib

    if _LONG_KEY.search(text):
        raise ValueError(_TOO_DEEP)
    return _parsed(tomllib.loads, text)


@contextmanager
def loading_arrays(refusal: str) -> Iterator[None]:
    """Turn the errors of loading a damaged NumPy file into `ValueError(refusal)`.

    NumPy reads an array's header with Python's parser, which can fail in many ways.
    """
    try:
        yield
    except (ValueError, EOFError, RecursionError, SyntaxError, TokenError, MemoryError) as error:
        # The parser also raises MemoryError when its stack overflows; let a real shortage through.
        if isinstance(error, MemoryError) and "allocate" in str(error):
            raise
        raise ValueError(refusal) from error


def _parsed(parse: Callable[[Any], Any], text: str | bytes) -> Any:
    try:
        content = parse(text)
    except RecursionError:
        raise ValueError(_TOO_DEEP) from None
    level = [content]
    for _ in range(_DEEPEST + 1):
        level = [
            item
            for each in level
            if isinstance(each, dict | list)
            for item in (each.values() if isinstance(each, dict) else each)
        ]
    if level:
        raise ValueError(_TOO_DEEP)
    return content
