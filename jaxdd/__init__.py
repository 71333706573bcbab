"""Differentiable two-dimensional discrete dislocation dynamics.

The names in `__all__` are the public interface, with those of `jaxdd.plot`. Every other
submodule is private. Each name is loaded on first use, so that `jaxdd --help` need not wait for
JAX. `__init__.pyi` lists them.
"""

import os
import sys

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.2.0"

# jaxdd.base takes the variable away again, once JAX has read it.
_lent_variable = "JAX_ENABLE_X64" not in os.environ and "jax" not in sys.modules
if _lent_variable:
    os.environ["JAX_ENABLE_X64"] = "1"
elif "JAX_ENABLE_X64" not in os.environ:
    sys.modules["jax"].config.update("jax_enable_x64", True)
