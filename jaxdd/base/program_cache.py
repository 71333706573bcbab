"""Keeping jaxdd's compiled programs from one process to the next.

JAX has one cache for a whole process, and that belongs to the user. So our programs go into a
folder of our own, and no setting of JAX is touched. JAX offers no public way to do that. All that
is private here is guarded: if a new JAX changes it, programs are merely compiled again.

The entries are machine code, so only a folder that no one else can write to is used.
"""

import contextlib
import hashlib
import inspect
import logging
import os
import platform
import tempfile
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from functools import cache, wraps
from pathlib import Path
from typing import Any

import jax

PREFIX = "jaxdd_"  # a program is kept if its name has this prefix
_MOST_BYTES = 5 * 10**8
_LEAST_SECONDS = 0.1  # of compilation; a quicker program is not worth a file
_log, _loading = logging.getLogger(__name__), threading.Lock()


def keep_programs() -> None:
    """Make JAX look in our folder before it compiles one of our programs. Others pass unchanged."""
    try:
        from jax._src import compiler

        compiler.compile_or_get_cached = _with_our_cache(compiler.compile_or_get_cached)
    except (ImportError, AttributeError) as error:
        _log.debug("This JAX cannot keep programs: %r", error)


def _with_our_cache(compile_program: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(compile_program)
    def compile_or_load(*arguments: Any, **named: Any) -> Any:
        # By name, since JAX's releases differ in which arguments they pass.
        entry = _or_none(
            lambda: _Entry(**inspect.signature(compile_program).bind(*arguments, **named).arguments)
        )
        if entry is None or entry.path is None:
            return compile_program(*arguments, **named)
        if (program := _or_none(entry.load)) is not None:
            return program
        began, program = time.monotonic(), compile_program(*arguments, **named)
        if time.monotonic() - began >= _LEAST_SECONDS:
            _or_none(lambda: entry.save(program))
        return program

    return compile_or_load


def _or_none(action: Callable[[], Any]) -> Any:
    """Return the action's result, or None if it fails: a fault of the cache may only cost time."""
    try:
        return action()
    except Exception as error:  # a missing or damaged entry, a full disk, or a change in JAX
        _log.debug("The cache of programs was passed over: %r", error)
        return None


class _Entry:
    """The cache file for one program. Its `path` is None if the program is not to be cached."""

    def __init__(
        self,
        *,
        backend: Any,
        computation: Any,
        compile_options: Any,
        host_callbacks: Any,
        executable_devices: Any,
        pgle_profiler: Any = None,
        devices: Any = None,  # only older releases of JAX pass these
        **_: Any,
    ) -> None:
        from jax._src import cache_key

        self._backend, self._options, self._devices = backend, compile_options, executable_devices
        self.path: Path | None = None
        is_ours = PREFIX in computation.operation.attributes["sym_name"].value
        # Callbacks and profiles belong to one process.
        if not is_ours or host_callbacks or pgle_profiler or _is_left_to_jax():
            return
        if (folder := _folder()) is not None:
            devices = executable_devices if devices is None else devices
            key = cache_key.get(computation, devices, compile_options, backend)
            self.path = folder / f"{key}-cache"

    def load(self) -> Any:
        assert self.path is not None
        code = zlib.decompress(self.path.read_bytes())  # which also checks that it is whole
        with _without_false_alarm():
            program = self._backend.deserialize_executable(code, self._devices, self._options)
        with contextlib.suppress(OSError):
            os.utime(self.path)  # the entries that were used last are kept longest
        _log.debug("Loaded %s", self.path.name)
        return program

    def save(self, program: Any) -> None:
        assert self.path is not None
        # Other processes may read the file at any moment, so it is named only once it is whole.
        handle, draft = tempfile.mkstemp("-cache", "draft", self.path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(zlib.compress(program.serialize(), 1))
            os.replace(draft, self.path)
        finally:
            Path(draft).unlink(missing_ok=True)
        _tidy(self.path.parent)


def _is_left_to_jax() -> bool:
    """Return whether the user has set up JAX's own cache, or has turned caching off."""
    settings = jax.config.values
    has_own = bool(settings["jax_compilation_cache_dir"])
    return has_own or not settings["jax_enable_compilation_cache"]


def _folder() -> Path | None:
    """Create and return the cache folder, or None if there is none that only the user can write."""
    caches = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    name = os.environ.get("JAXDD_CACHE_DIR", os.path.join(os.path.expanduser(caches), "jaxdd"))
    if not name or name.startswith("~"):  # no home folder
        return None
    for path in Path(name), Path(name, _processor()):
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = path.stat()
        if hasattr(os, "getuid") and (found.st_uid != os.getuid() or found.st_mode & 0o022):
            return None
    return path.absolute()


@cache
def _processor() -> str:
    """Return a digest of the CPU's features, since unlike machines may share a home folder."""
    features = platform.node()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        features = next((row for row in file if row.startswith(("flags", "Features"))), features)
    return hashlib.sha256(f"{platform.machine()} {features}".encode()).hexdigest()[:16]


def _tidy(folder: Path) -> None:
    """Remove the entries that were used longest ago, until the rest fit."""
    entries, size = [(path.stat(), path) for path in folder.glob("*-cache")], 0
    for found, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        size += found.st_size
        if size > _MOST_BYTES:
            path.unlink(missing_ok=True)
    for path in folder.parent.glob("*.program"):  # entries left by release 0.1
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def _without_false_alarm() -> Iterator[None]:
    """Mute XLA while it loads a program, unless the user has chosen a level of logging.

    XLA mistakes two tuning hints for processor features, and warns of SIGILL (JAX issue 38445).
    """
    try:
        from jaxlib.utils import absl_set_min_log_level as set_level
    except ImportError:
        set_level = None
    if set_level is None or jax.config.values.get("jax_logging_level") not in (None, "NOTSET"):
        yield
        return
    usual = int(os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1"))
    with _loading:
        set_level(3)
        try:
            yield
        finally:
            set_level(usual)
