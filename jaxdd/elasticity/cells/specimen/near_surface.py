"""The self-energy of a dislocation that is too close to a boundary for the elements to resolve.

A flat wall of equal elements holds only a part of the image, which ripples along each element.
Near the surface, that wall's energy is taken away, and the half-space's is put in its place. What
the shape of the specimen adds to both is smooth, and stays.
"""

from collections.abc import Callable
from functools import cache
from math import e, pi

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxdd.elasticity.cells.images import Lines
from jaxdd.elasticity.cells.mirror import mirrored
from jaxdd.elasticity.cells.specimen.boundary import Boundary
from jaxdd.elasticity.media.elementary import log, phase_of, polynomial
from jaxdd.elasticity.media.kernels import Kernel

# Depths, in elements. Beyond the second, the wall lacks less than 0.05% of the pull.
_FADES_FROM, REACH = 2.5, 4.0
# In cores. Deeper down the core is left out, or the force would jump between two surfaces.
_CORE_FADES = 6.0, 16.0
_HARMONICS, _DEGREE = 4, 11  # of the ripple along an element, and of the fit in depth
_KNEE = 0.5  # the fit is in depth/(depth + this), which resolves the shallow part
_WAVES, _ALIASES = 48, 40


def self_energy(boundary: Boundary, single: Kernel, core: Array) -> Callable[[Lines], Array]:
    """Return what a dislocation's energy has besides the wall's image. It vanishes at the surface.

    `single` is the kernel of the medium, without a core. In an anisotropic one, the pull of a flat
    surface is that of an isotropic one with the same energy factor.
    """
    one = jnp.ones_like(core)
    xx, xy, yy = (
        a - b for a, b in zip(single(0 * one)(one), single(0 * one)(e * one), strict=True)
    )
    root = jnp.sqrt(xx * yy - xy * xy)
    scale = 1 / jnp.sqrt(xx + yy + 2 * root)

    def energy(p: Lines) -> Array:
        # These are the Burgers vectors times the square root of the energy factor.
        bx, by = scale * ((xx + root) * p.bx + xy * p.by), scale * (xy * p.bx + (yy + root) * p.by)
        nearest = boundary.nearest(jnp.stack([p.x, p.y], axis=1))
        (nx, ny), h = nearest.normal.T, boundary.size_at(nearest)
        along, inward, depth = bx * ny - by * nx, bx * nx + by * ny, jnp.abs(nearest.depth)
        # The far side of a crack sees its elements run the other way.
        cosine, sine = (each[nearest.element] for each in boundary.segments[:2])
        place = (nearest.fraction - 0.5) * jnp.where(ny * cosine < nx * sine, -1, 1)

        def of_half_space(depth: Array, core: Array) -> Array:
            line = Lines(0 * depth, depth, along, inward)
            return mirrored(core, None, [0])(line, line) / 2

        fade = _rising(depth / h, _FADES_FROM, REACH)
        core_left = core * (1 - _rising(depth / core, *_CORE_FADES))
        resolved = of_half_space(jnp.maximum(depth, h), 0 * core)
        held = of_half_space(jnp.sqrt(depth * depth + h * h), 0 * core)
        held += _of_flat_wall(jnp.minimum(depth / h, REACH), place, along, inward)
        in_bulk = -log(core) * (bx * bx + by * by) / 2
        return in_bulk + of_half_space(depth, core_left) - fade * resolved - (1 - fade) * held

    return energy


def _rising(x: Array, start: float, end: float) -> Array:
    """Go from 0 to 1 between two places, with two continuous derivatives."""
    part = jnp.clip((x - start) / (end - start), 0, 1)
    return part**3 * (10 - 15 * part + 6 * part * part)


def _of_flat_wall(depth: Array, place: Array, along: Array, inward: Array) -> Array:
    """Return the image energy in a wall of unit elements, less the true one at √(depth² + 1).

    `place` counts from the middle of an element.
    """
    fit = _fit().astype(depth.dtype)
    even_along, even_inward, odd = polynomial(list(fit[..., None]), _stretched(depth)[None, None])
    sine, cosine = phase_of(place).doubled()
    waves = [(0 * sine, 1 + 0 * sine)]
    for _ in range(1, _HARMONICS):
        s, c = waves[-1]
        waves.append((s * cosine + c * sine, c * cosine - s * sine))
    sines, cosines = (jnp.stack(each) for each in zip(*waves, strict=True))
    even = even_along * (along * along)[None] + even_inward * (inward * inward)[None]
    return jnp.sum(even * cosines + odd * (along * inward)[None] * sines, axis=0)


def _stretched(depth: Array) -> Array:
    return 2 * depth / (depth + _KNEE) * (1 + _KNEE / REACH) - 1


@cache
def _fit() -> np.ndarray:
    """Return (powers, 3, harmonics): the polynomials of `_of_flat_wall`, from Fourier integrals.

    The wall answers the wave κ together with its aliases k = κ + 2πn. Those beat against each
    other, which is the ripple.
    """
    nodes = chebyshev.chebpts1(_DEGREE + 1)
    share = (nodes + 1) / 2 / (1 + _KNEE / REACH)
    depth = (_KNEE * share / (1 - share))[:, None, None]
    waves, weights = np.polynomial.legendre.leggauss(_WAVES)
    k = pi / 2 * (waves[:, None] + 1) + 2 * pi * np.arange(-_ALIASES, _ALIASES + 1)
    element = np.sinc(k / (2 * pi))
    stiffness = np.sum(pi / abs(k) * element**2, axis=1)

    def transform(depth: np.ndarray) -> np.ndarray:
        """Return W along the wall, with its two rows first; each has a factor i left out."""
        z, decay = abs(k) * depth, pi / abs(k) * np.exp(-abs(k) * depth)
        return np.array([[1 - z, -k * depth], [k * depth, 1 + z]]) * decay

    def integral(values: np.ndarray) -> np.ndarray:
        return -values @ weights / 4

    g = transform(depth) * element
    true = integral(np.sum(transform(np.hypot(depth, 1)) ** 2 * abs(k) / pi, axis=(0, -1)))
    found = np.zeros((3, _HARMONICS, len(nodes)))
    for n in range(_HARMONICS):
        beat = integral(
            np.einsum("idvka,ievka->devk", g[..., n:], g[..., : k.shape[1] - n]) / stiffness
        )
        found[:, n] = (2 if n else 1) * np.array([beat[0, 0], beat[1, 1], beat[0, 1] - beat[1, 0]])
    found[:2, 0] -= true
    return np.polynomial.polynomial.polyfit(
        nodes, found.reshape(-1, len(nodes)).T, _DEGREE
    ).reshape(-1, 3, _HARMONICS)
