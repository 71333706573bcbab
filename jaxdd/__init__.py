"""Differentiable two-dimensional discrete dislocation dynamics.

Build a `System` or a `random_ensemble`, and `relax` it, `evolve` it in time, or `deform` it. The
last two also take a `Crystal`. Draw the result with `jaxdd.plot`. `jax.grad` works through all
three, except with sources, annihilation, noise, or legs such as `Shear`.

Plain numbers are in the model's units: lengths in the Burgers length b, stresses in
D = μ/(2π(1−ν)), and times in B/D, with the drag B. Forces and energies are per length of line.
Where a system has a material, an argument of the type `Quantity` or `Quantities` may also be text
such as "50 MPa".

The examples in `help` begin with

    import jax
    import jax.numpy as jnp
    import numpy as np
    import jaxdd as dd

The names in `__all__` are the public interface, with those of `jaxdd.plot`. Every other
submodule is private.
"""

import os
import sys

import lazy_loader

# Each name of __init__.pyi is loaded on first use, so that `jaxdd --help` need not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.2.0"

# jaxdd.base takes the variable away again, once JAX has read it.
_lent_variable = "JAX_ENABLE_X64" not in os.environ and "jax" not in sys.modules
if _lent_variable:
    os.environ["JAX_ENABLE_X64"] = "1"
elif "JAX_ENABLE_X64" not in os.environ:
    sys.modules["jax"].config.update("jax_enable_x64", True)
