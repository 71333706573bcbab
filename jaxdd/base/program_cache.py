"""Compiled programs, kept between processes in the folder that JAXDD_CACHE_DIR names.

JAX's own cache still traces and lowers a program to find it, which takes seconds. Here the key is
known beforehand. Entries are machine code and pickles, so only a folder that belongs to the user
and that no one else can write to is used.
"""

import contextlib
import hashlib
import os
import pickle
import platform
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np

from jaxdd.base.surroundings import usable_devices

Value = TypeVar("Value")

_MOST_ENTRIES = 200
_USERS_CODE = ("UserTerm", "StressFunction")  # which no key describes


@cache
def folder() -> Path | None:
    name = os.environ.get("JAXDD_CACHE_DIR")
    if not name or jax.config.values["jax_compilation_cache_dir"]:
        return None
    path = Path(name)
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = path.stat()
    except OSError:
        return None
    if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o022):
        return None
    if jax.default_backend() != "cpu":
        jax.config.update("jax_compilation_cache_dir", str(path / "devices"))
        return None
    return path


@cache
def _surroundings() -> str:
    """All else that a program depends on. A home folder may be shared by unlike machines."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    processor = [platform.machine(), platform.node()]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        processor[1] = next(
            (line for line in file if line.startswith(("flags", "Features"))), processor[1]
        )
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return repr((code, processor, settings, versions))


def key_of(statics: Any, arguments: Any) -> str | None:
    """None if the program is not to be kept."""
    if folder() is None:
        return None
    leaves, structure = jax.tree.flatten(arguments)
    if any(getattr(leaf, "committed", False) for leaf in leaves):  # to a device of their own
        return None
    shapes = [repr(jax.typeof(leaf)) for leaf in leaves]
    key = repr((statics, structure, shapes, sorted(jax.config.values.items())))
    # An address in the key would match nothing in another process.
    return None if any(word in key for word in (*_USERS_CODE, " at 0x")) else key


def remembered(
    key: str,
    make: Callable[[], Value],
    pack: Callable[[Value], Any] = lambda value: value,
    unpack: Callable[[Any], Value] = lambda packed: packed,
) -> Value:
    """`make()`, or what it gave in an earlier process. A faulty cache only costs time."""
    place = folder()
    assert place is not None
    path = place / f"{hashlib.sha256((key + _surroundings()).encode()).hexdigest()}.program"
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() == content[:32]:
            path.touch()
            return unpack(pickle.loads(content[32:]))
    value = make()
    with contextlib.suppress(Exception):
        content = pickle.dumps(pack(value))
        with tempfile.NamedTemporaryFile(dir=place, suffix=".program", delete=False) as draft:
            draft.write(hashlib.sha256(content).digest() + content)
        os.replace(draft.name, path)
        entries = sorted(place.glob("*.program"), key=lambda entry: entry.stat().st_mtime)
        for entry in entries[:-_MOST_ENTRIES]:
            entry.unlink()
    return value


def remembered_program(key: str, compile_it: Callable[[], Any]) -> Any:
    from jax.experimental import serialize_executable

    def load(packed: Any) -> Any:
        code, inputs, outputs = packed
        if b"lapack" in code:
            # JAX links LAPACK when it lowers a call of it, and a stored program is not lowered.
            jax.jit(jax.lax.linalg.cholesky).lower(np.ones((1, 1), np.float32))
        with _without_false_alarms():
            return serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=usable_devices()[:1]
            )

    return remembered(key, compile_it, serialize_executable.serialize, load)


@contextlib.contextmanager
def _without_false_alarms() -> Iterator[None]:
    """XLA takes two tuning hints for processor features, and warns of SIGILL (JAX issue 38445)."""
    from jaxlib.utils import absl_set_min_log_level

    absl_set_min_log_level(3)
    try:
        yield
    finally:
        absl_set_min_log_level(int(os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1")))
