"""The software, the devices and the settings, as a report of a bug needs them.

It is meant to be pasted in public, so it names no user, host, path or serial number.
"""

import os
import platform
import re
from collections.abc import Iterator
from importlib import metadata

import jax
import psutil

import jaxdd
from jaxdd.base.memory import in_words
from jaxdd.base.surroundings import on_cpu, usable_devices
from jaxdd.execution.cores import available_cores

_PACKAGES = re.compile(
    r"jax|jaxlib|jax-(cuda|rocm).*|numpy|scipy|nvidia-(cublas|cusolver|cuda-nv).*"
)
_VARIABLES = (
    *("JAX_PLATFORMS", "JAX_ENABLE_X64", "JAX_DEFAULT_MATMUL_PRECISION", "CUDA_VISIBLE_DEVICES"),
    *("XLA_PYTHON_CLIENT_PREALLOCATE", "XLA_PYTHON_CLIENT_ALLOCATOR"),
    *("XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"),
)
_WORDS = (
    *("true", "false", "cpu", "gpu", "cuda", "rocm", "tpu"),
    *("default", "platform", "bfc", "cuda_async", "high", "highest"),
)
_HIDDEN = "(hidden)"


def surroundings() -> Iterator[tuple[str, str]]:
    """Yield the lines of the report that need no run, each with its heading."""
    yield "jaxdd", jaxdd.__version__
    yield "Python", platform.python_version()
    yield "Packages", ", ".join(sorted(_packages()))
    is_wsl = "microsoft" in platform.release().lower()
    yield "System", f"{platform.system()} {platform.machine()}{' in WSL' if is_wsl else ''}"
    yield "Host", f"{available_cores()} cores, {in_words(psutil.virtual_memory().total)}"
    yield "Settings", " ".join(_settings()) or "JAX's defaults"
    yield from _devices()


def without_paths(message: str) -> str:
    """Return the first line of an error's message, less each word that could be a path."""
    return re.sub(r"\S*[/\\]\S*", _HIDDEN, message.strip().partition("\n")[0])[:300]


def _packages() -> set[str]:
    found = ((str(each.name).lower().replace("_", "-"), each) for each in metadata.distributions())
    return {f"{name} {each.version}" for name, each in found if _PACKAGES.fullmatch(name)}


def _settings() -> Iterator[str]:
    for name in _VARIABLES:
        if name in os.environ:
            yield f"{name}={_if_plain(os.environ[name])}"
    for name, value in re.findall(
        r"(?<!\S)(--xla_\w+)(?:=(\S*))?", os.environ.get("XLA_FLAGS", "")
    ):
        yield f"{name}={_if_plain(value)}" if value else name


def _if_plain(value: str) -> str:
    """Return a setting if it has only numbers and well-known words, and else hide it."""
    parts = value.lower().split(",")
    is_plain = all(part in _WORDS or re.fullmatch(r"-?\d*\.?\d*", part) for part in parts)
    return value if is_plain else _HIDDEN


def _devices() -> Iterator[tuple[str, str]]:
    try:
        devices = [] if on_cpu() else usable_devices()
    except RuntimeError as error:  # as where JAX_PLATFORMS names one that cannot start
        yield "Devices", f"none: {without_paths(str(error))}"
        return
    if not devices:
        yield "Devices", "none but the CPU"
        return
    yield "Backend", " ".join(devices[0].client.platform_version.split())
    for number, device in enumerate(devices):
        facts = [device.device_kind]
        if capability := getattr(device, "compute_capability", None):
            facts.append(f"compute capability {capability}")
        if limit := (device.memory_stats() or {}).get("bytes_limit"):
            facts.append(f"{in_words(limit)} for JAX")
        yield f"Device {number}", ", ".join(facts)
    yield "Precision", "float64" if jax.enable_x64.value else "float32"
