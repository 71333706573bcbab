"""Programs of a user, for tests/test_users_process.py to run in processes of their own."""

import inspect
import os
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np


def settings():
    """What a user's program can see of JAX, but for float64."""
    filters = [each for each in warnings.filters if "cache" in str(each[1])]
    values = {name: value for name, value in jax.config.values.items() if name != "jax_enable_x64"}
    return values, dict(os.environ), filters


def use_jaxdd():
    import jaxdd as dd

    system = dd.random_system(4)
    assert np.isfinite(jax.grad(lambda stress: dd.energy(system, stress))(0.0))
    return float(dd.energy(system))


def own_program(terms):
    return jax.jit(lambda x: sum(jnp.sin(k * x).sum() ** k for k in range(terms)))(np.ones(3))


def settings_stay():
    import jaxlib.utils

    levels, set_level = [], jaxlib.utils.absl_set_min_log_level
    jaxlib.utils.absl_set_min_log_level = lambda level: levels.append(level) or set_level(level)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    own_program(2)
    before = settings()
    use_jaxdd()
    after = settings()
    assert ({name: after[0][name] for name in before[0]}, *after[1:]) == before
    assert levels[-1:] in ([], [1])

    ours, changes = Path(os.environ["JAXDD_CACHE_DIR"]), len(levels)
    kept = sorted(ours.rglob("*-cache"))
    own_program(60)
    assert kept
    assert all(path.name.startswith("jit_jaxdd_") for path in kept)
    assert (sorted(ours.rglob("*-cache")), len(levels)) == (kept, changes)


def own_cache_comes_later():
    use_jaxdd()
    jax.config.update("jax_compilation_cache_dir", "own")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    own_program(3)
    assert [path.name[:11] for path in Path("own").iterdir()] == ["jit__lambda"]


def private_parts_change():
    import jaxlib.utils
    from jax._src import cache_key

    del jaxlib.utils.absl_set_min_log_level
    first = use_jaxdd()
    jax.clear_caches()
    assert use_jaxdd() == first  # from the cache
    real = cache_key.get

    def with_another_signature(*arguments, **named):
        # JAX's own callers would have been changed along with it.
        if sys._getframe(1).f_globals["__name__"].startswith("jaxdd"):
            raise TypeError("get() takes other arguments")
        return real(*arguments, **named)

    cache_key.get = with_another_signature
    jax.clear_caches()
    assert use_jaxdd() == first


def results_stay_on_the_host(*files):
    """The second of two CPU devices stands for a GPU, as the default device."""
    from jax._src import compiler

    import jaxdd as dd

    gpu, used, real = jax.devices()[1], [], compiler.compile_or_get_cached

    def watched(*given):
        used.extend(inspect.signature(real).bind(*given).arguments["executable_devices"])
        return real(*given)

    compiler.compile_or_get_cached = watched
    jax.config.update("jax_default_device", gpu)
    with jax.transfer_guard_device_to_device("disallow_explicit"):
        results = [dd.read_result(file) for file in files]
        for result in results:
            dd.read(files[0]), dd.open_dataset(files[0]).load(), result.to_xarray()
            repr(result), result._repr_html_(), dd.write("copy.nc", result)
            for part in result, result.system, result.reactions:
                [getattr(part, name, None) for name in dir(part)]
            dd.plot.configuration(result[0]), dd.plot.density(result)
        run = results[0]
        dd.plot.stress_strain(run), dd.plot.convergence(run), dd.plot.stress_map(run[0], pixels=8)
    assert gpu not in used
    assert all(gpu not in array.devices() for array in jax.live_arrays())
    assert dd.energy(run.system).devices() == {gpu}


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
