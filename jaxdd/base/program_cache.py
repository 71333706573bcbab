"""JAX's own cache of compiled programs: turned on, kept in order, and kept quiet.

Its entries are machine code, so only a folder that no one else can write to is used.
"""

import contextlib
import hashlib
import os
import platform
import threading
import warnings
from pathlib import Path
from typing import Any

import jax
from jaxlib.utils import absl_set_min_log_level

_MOST_BYTES = 5 * 10**8
_LEAST_SECONDS = 0.1  # of compilation
_loading: set[int] = set()  # threads


def keep_programs() -> None:
    """Unless the user has a cache of their own, or wants none."""
    settings = jax.config.values
    jax.monitoring.register_event_listener(_mute_while_loading)
    jax.monitoring.register_event_duration_secs_listener(_mute_while_loading)
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    with contextlib.suppress(OSError):
        if (folder := _folder()) is None:
            return
        _tidy(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_SECONDS)
        # A faulty entry only costs time, and the next process removes it.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _folder() -> Path | None:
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


def _processor() -> str:
    """A home folder may be shared by unlike machines."""
    features = platform.node()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        features = next((row for row in file if row.startswith(("flags", "Features"))), features)
    return hashlib.sha256(f"{platform.machine()} {features}".encode()).hexdigest()[:16]


def _tidy(folder: Path) -> None:
    """Remove the oldest entries, and new ones that were cut short: JAX would never replace them."""
    stamp, size = folder / "checked", 0
    checked = stamp.stat().st_mtime if stamp.exists() else 0
    stamp.touch()
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    for found, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        size += found.st_size
        if size > _MOST_BYTES or (found.st_mtime >= checked and not _is_whole(path)):
            path.unlink(missing_ok=True)
    for path in folder.parent.glob("*.program"):  # of release 0.1
        path.unlink(missing_ok=True)


def _is_whole(path: Path) -> bool:
    try:
        from jax._src.compilation_cache import decompress_executable
    except ImportError:
        return True
    try:
        return bool(decompress_executable(path.read_bytes()))
    except Exception:  # each compressor has its own
        return False


def _mute_while_loading(event: str, *_: Any, **__: Any) -> None:
    """XLA takes two tuning hints for processor features, and warns of SIGILL (JAX issue 38445)."""
    if event.endswith("/compile_requests_use_cache"):
        _loading.add(threading.get_ident())
    elif event.endswith(("/cache_hits", "/backend_compile_duration")):
        _loading.discard(threading.get_ident())
    else:
        return
    if jax.config.values["jax_logging_level"] in (None, "NOTSET"):
        absl_set_min_log_level(3 if _loading else int(os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1")))
