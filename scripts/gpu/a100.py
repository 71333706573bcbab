"""XLA's GPU compiler, for an A100 that is not there."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

from jaxdd.execution import devices, limits

MEMORY = 40 * 2**30
USABLE = MEMORY * 3 // 4  # what JAX takes by default
_OPTIONS = {
    "xla_gpu_autotune_level": 0,  # tuning would run kernels, which takes a device
    # The kernels are fixed before their machine code is optimised, which can take minutes.
    "xla_gpu_disable_gpuasm_optimizations": True,
    "xla_backend_optimization_level": 0,
}
_DESCRIPTION = f"""
platform_name: "CUDA"
device_description_str: "A100"
gpu_device_info {{
  cuda_compute_capability {{ major: 8 }}
  core_count: 108
  fpus_per_core: 64
  clock_rate_ghz: 1.41
  device_memory_size: {MEMORY}
  memory_bandwidth: 1555000000000
  l2_cache_size: {40 * 2**20}
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: {48 * 2**10}
  shared_memory_per_block_optin: {163 * 2**10}
  shared_memory_per_core: {164 * 2**10}
  block_dim_limit_x: {2**31 - 1}
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}}
"""


@cache
def _on_the_a100() -> Any:
    topology = topologies.get_topology_desc(
        "gpu", "cuda", target_config=_DESCRIPTION, topology="1x1x1"
    )
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


@contextmanager
def pretending() -> Iterator[None]:
    """Let jaxdd make the choices that it would make on an A100."""
    with (
        mock.patch.object(jax, "default_backend", return_value="gpu"),
        mock.patch.object(devices, "device_memory", return_value=USABLE),
        mock.patch.object(limits, "device_memory", return_value=USABLE),
    ):
        yield


def compiled(function: Any, *arguments: Any, statics: int = 0) -> Any:
    """Compile a jitted function for the shapes of its arguments."""

    def shape_of(array: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(array), array.dtype, sharding=_on_the_a100())

    traced = function.trace(*arguments[:statics], *jax.tree.map(shape_of, arguments[statics:]))
    return traced.lower(lowering_platforms=("cuda",)).compile(_OPTIONS)


def memory_of(program: Any) -> int:
    """Return the bytes of a compiled program's arguments, results and working arrays."""
    found = program.memory_analysis()
    kept = found.argument_size_in_bytes + found.output_size_in_bytes - found.alias_size_in_bytes
    return kept + found.temp_size_in_bytes


class _LaunchError(Exception):
    """Stops a run at its first chunk, and carries the arguments of that."""


def first_chunk(run: Callable[[], Any]) -> tuple[int, int, Any]:
    """Return the lanes, their allowance of bytes, and the program that a call would begin with."""

    def stop(*arguments: Any) -> None:
        raise _LaunchError(*arguments)

    try:
        with mock.patch.object(devices, "run_lanes", stop):
            run()
    except _LaunchError as launch:
        program, inputs, states, is_fresh, *others = launch.args
    else:
        raise ValueError("The call has used no lanes.")
    arguments = program, inputs, states, is_fresh, *others
    lanes, size, _ = (positions := inputs.system.positions).shape
    totals = devices.totals_in(inputs.system)
    allowed = lanes * devices.lane_bytes(program, size, positions.dtype.itemsize, totals)
    return lanes, allowed, compiled(devices.run_lanes, *arguments, statics=1)
