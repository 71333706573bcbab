"""A digest of a user's classes, which changes when they are edited.

JAX finds compiled code by a class's identity, and a notebook can change a class in place. So the
digest covers its methods, and all that these reach in the user's own modules.
"""

import dis
import hashlib
import sys
from collections.abc import Iterator, Mapping
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from jaxdd.base.trees import Frozen

_PLAIN = (bool, int, float, complex, str, bytes, type(None), slice, range, np.generic)


def is_built_in(instance: object) -> bool:
    """Return whether the object's class is defined in jaxdd."""
    return type(instance).__module__.startswith("jaxdd.")


def fingerprint(*instances: object, as_in_release_0_2: bool = False) -> str:
    """Return a digest of these objects' code, or "" if all their classes are jaxdd's own.

    The leaves of a pytree do not enter the digest. With `as_in_release_0_2`, it also covers each
    global variable that is named like an attribute, as the digests in that release's run folders
    do.
    """
    foreign = [each for each in instances if not is_built_in(each)]
    if not foreign:
        return ""
    walk = _Walk({type(each).__module__.partition(".")[0] for each in foreign}, as_in_release_0_2)
    contents = [
        (type(each), [getattr(each, name) for name in each._static])
        if isinstance(each, Frozen)
        else each
        for each in foreign
    ]
    return hashlib.sha256(repr(list(walk.through(contents))).encode()).hexdigest()[:16]


class _Walk:
    """A traversal of all the code and data that a user's objects refer to, except libraries."""

    def __init__(self, packages: set[str], takes_any_name: bool) -> None:
        self._packages, self._seen = packages, dict[int, Any]()
        self._takes_any_name = takes_any_name

    def _is_library(self, module: str | None) -> bool:
        package = (module or "builtins").partition(".")[0]
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        is_installed = package in (*sys.stdlib_module_names, "jaxdd") or "-packages" in file
        return is_installed and package not in self._packages

    def through(self, value: Any, names: tuple[str, ...] = ()) -> Iterator[Any]:
        """Yield the items that stand for `value` in the digest.

        `names` are the names that the enclosing function could look up in a module.
        """
        if isinstance(value, _PLAIN):
            yield repr(value)
        elif isinstance(value, jax.core.Tracer):
            yield value.shape
        elif isinstance(value, np.ndarray | jax.Array):
            is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(value) if is_key else value)
            yield array.shape, hashlib.sha256(array.tobytes()).hexdigest()
        elif isinstance(value, frozenset | set):
            yield sorted(map(repr, value))
        elif isinstance(value, tuple | ModuleType) or id(value) not in self._seen:
            self._seen[id(value)] = value  # kept alive, or its id could be used again
            contents, names = self._contents(value, names)
            yield getattr(value, "__name__", None) if callable(value) else type(value).__name__
            for each in contents:
                yield from self.through(each, names)

    def _contents(self, value: Any, names: tuple[str, ...]) -> tuple[Any, tuple[str, ...]]:
        match value:
            case list() | tuple():
                return value, names
            case Mapping():
                return list(value.items()), names
            case CodeType():
                return [value.co_code, value.co_names, value.co_consts], names
            case ModuleType() if not self._is_library(value.__name__):
                used = {name: vars(value)[name] for name in names if name in vars(value)}
                return list(used.items()), tuple(name for name in names if name not in used)
            case FunctionType() if not self._is_library(value.__globals__.get("__name__")):
                names = tuple(_names_in(value.__code__))
                read = names if self._takes_any_name else _globals_read_by(value.__code__)
                scope = value.__globals__
                used = {name: scope[name] for name in names if name in read and name in scope}
                defaults = value.__defaults__, value.__kwdefaults__
                return [value.__code__, defaults, list(_closure(value)), used], names
            case type() if not self._is_library(value.__module__):
                own = [(n, v) for n, v in vars(value).items() if n[:2] != "__" or n == "__call__"]
                return [value.__bases__, own], names
            case partial():
                return [value.func, value.args, value.keywords], names
            case property():
                return [value.fget], names
            case MethodType():
                return [value.__func__, value.__self__], names
            case ModuleType() | type():
                return [], names
        if hasattr(value, "__wrapped__"):  # such as a jitted function
            return [value.__wrapped__], names
        is_plain_record = isinstance(value, Frozen) or type(value).__name__ == "SimpleNamespace"
        if is_plain_record or not self._is_library(type(value).__module__):
            return [type(value), getattr(value, "__dict__", None)], names
        return [], names


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


@lru_cache(maxsize=1024)
def _globals_read_by(code: CodeType) -> frozenset[str]:
    """Return the global names that the code reads. `co_names` would include attribute names."""
    lookups = "LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"
    own = frozenset(each.argval for each in dis.get_instructions(code) if each.opname in lookups)
    return own.union(*(_globals_read_by(c) for c in code.co_consts if isinstance(c, CodeType)))


def _closure(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # not yet assigned
            continue
