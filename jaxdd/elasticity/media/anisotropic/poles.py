"""The Fourier coefficients of the energy in the angle, as two geometric series.

They are f_m/2π = Σ ω μᵐ for m ≥ 1, so that Σ f_m wᵐ/2πm = −Σ ω ln(1 − μw). The two poles μ are
Stroh's roots, mapped into the unit circle. The weights diverge where the poles meet or vanish,
as in an isotropic crystal, but the sum is analytic in the poles' product. There it is the mean
over three products on a small circle around the true one.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdd.base.trees import numpy_for
from jaxdd.elasticity.media.anisotropic.complex_pairs import Complex
from jaxdd.elasticity.media.kernels import Tensor

_ANGLES = 512
_LARGEST_POLE = 0.93  # the largest |μ| whose coefficients that many angles still resolve
_NEAR_DEGENERACY = 1e-4
_ROW_DECAY = 27  # e-foldings by which the variation with x has decayed for the first omitted row


class Effort(NamedTuple):
    """The static settings that the compiled code needs to be accurate for a given stiffness."""

    may_degenerate: bool  # the poles may meet or vanish
    rows: int  # of images to each side, in a doubly periodic cell
    stretch: float  # of the Ewald sum's mesh along each axis: at least 1/(1 − |μ|)


IF_TRACED = Effort(may_degenerate=True, rows=20, stretch=3.5)


class Poles(NamedTuple):
    """The poles μ and weights ω of the energy's dependence on the angle, and its angular mean."""

    mean: Tensor  # f_0/2π
    places: Complex  # (1 or 3, 2)
    weights: Complex  # (1 or 3, 2, 3)

    def summed(self, term: Callable[[Complex], Complex]) -> Tensor:
        """Return Re Σ ω term(μ), summed over the poles."""

        def of_pair(pair: tuple[Complex, Complex]) -> Tensor:
            def part(k: int) -> Tensor:
                place, weights = jax.tree.map(lambda leaf: leaf[k], pair)
                value = term(place)
                both = zip(weights.real, weights.imag, strict=True)
                return Tensor(*(a * value.real - b * value.imag for a, b in both))

            return part(0).plus(part(1))

        pairs = self.places, self.weights
        first = jax.tree.map(lambda leaf: leaf[0], pairs)
        if len(self.places.real) == 1:
            return of_pair(first)
        zero = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(of_pair, first))
        return lax.scan(lambda total, pair: (total.plus(of_pair(pair)), None), zero, pairs)[0]

    def summed_in_a_loop(self, term: Callable[[Complex], Complex]) -> Tensor:
        """Return the same as `summed`. This compiles the term only once, but runs slower."""
        places = jax.tree.map(jnp.ravel, self.places)
        weights = jax.tree.map(lambda leaf: leaf.reshape(-1, 3), self.weights)

        def part(pole: tuple[Complex, Complex]) -> Array:
            (place, weights), outer = pole, partial(jnp.tensordot, axes=0)
            value = term(place)
            return outer(weights.real, value.real) - outer(weights.imag, value.imag)

        return Tensor(*lax.map(part, (places, weights)).sum(axis=0))

    def times_mean(self, value: Array) -> Tensor:
        return Tensor(*(part * value for part in self.mean))


def compliance_of(stiffness: Any) -> Any:
    """Invert a symmetric 3×3 stiffness matrix, by cofactors."""
    xp, (a, b, c) = numpy_for(stiffness), (stiffness + stiffness.T) / 2
    cofactors = xp.stack([xp.cross(b, c), xp.cross(c, a), xp.cross(a, b)])
    return cofactors / xp.sum(a * cofactors[0])


def _coefficients(stiffness: Any) -> tuple[Any, Any, Any]:
    """Return f_m/2π as (3 components, m = 0 to 2), and the sum and the product of the poles."""
    xp, theta = numpy_for(stiffness), np.pi * np.arange(_ANGLES) / _ANGLES
    kx, ky = np.cos(theta), np.sin(theta)
    n = np.stack([ky * ky, kx * kx, -kx * ky])
    softness = xp.sum(compliance_of(stiffness)[:, :, None] * (n[:, None] * n[None]), axis=(0, 1))
    waves = np.exp(-2j * np.arange(3)[:, None] * theta[None]) / _ANGLES
    shapes = n[[0, 2, 1], None] * waves[None] / (2 * np.pi)
    f = xp.sum(shapes * (1 / softness)[None, None].astype(shapes.dtype), axis=2)
    # The logarithm has the coefficients −Σ μᵐ/m.
    _, first, second = xp.sum(waves * xp.log(softness)[None].astype(waves.dtype), axis=1)
    return f, -first, first * first / 2 + second


def _two_poles(total: Any, product: Any) -> tuple[Any, Any]:
    root = numpy_for(total, product).sqrt(total * total / 4 - product)
    return total / 2 + root, total / 2 - root


def _demands(total: Any, product: Any) -> tuple[Any, Any, Any]:
    """Return the distance from degeneracy, and the rows and the stretch that the poles need."""
    xp = numpy_for(total, product)
    poles = xp.stack(_two_poles(total, product))
    slowest = xp.minimum(((1 - poles) / (1 + poles)).real, ((1 + poles) / (1 - poles)).real).min()
    return (
        xp.minimum(abs(product), abs(total * total / 4 - product)),
        _ROW_DECAY / (2 * np.pi * slowest) - 0.5,
        1 / (1 - abs(poles).max()),
    )


def effort_for(stiffnesses: np.ndarray) -> Effort:
    """Return an Effort that is enough for all of the (members, 3, 3) stiffnesses."""
    each = [_demands(*_coefficients(c)[1:]) for c in np.unique(stiffnesses, axis=0)]
    gaps, rows, stretches = np.transpose(each)
    if not stretches.max() < 1 / (1 - _LARGEST_POLE):
        raise ValueError(
            "This stiffness is too close to an elastic instability: one strain is over a hundred "
            "times softer than the others."
        )
    stretch = math.ceil(4 * stretches.max() + 0.01) / 4
    return Effort(bool(gaps.min() < _NEAR_DEGENERACY), math.ceil(rows.max()), stretch)


def falls_short(stiffness: Array, effort: Effort, *, of_mesh: bool) -> Array:
    """Return whether `effort` is too little for this stiffness, in a doubly periodic cell.

    That can happen if the stiffness was traced when the effort was chosen, or has changed since.
    `of_mesh` checks the Ewald mesh instead of the rows of images.
    """
    _, rows, stretch = _demands(*_coefficients(lax.stop_gradient(_precise(stiffness)))[1:])
    return stretch > 1.05 * effort.stretch if of_mesh else rows > 1.2 * effort.rows


def _precise(stiffness: Array) -> Array:
    return lax.optimization_barrier(jnp.asarray(stiffness, jnp.result_type(float)))


def mean_of(stiffness: Array) -> Array:
    """Return the prefactor of the energy's logarithm, averaged over Burgers vector directions.

    It is 1 in the default medium.
    """
    f = _coefficients(_precise(stiffness))[0]
    return ((f[0, 0] + f[2, 0]).real / 2).astype(stiffness.dtype)


def poles_of(stiffness: Array, effort: Effort) -> Poles:
    dtype, (f, total, product) = stiffness.dtype, _coefficients(_precise(stiffness))
    products = jnp.reshape(product, (1,))
    if effort.may_degenerate:
        # Of three radii, one keeps clear of both degeneracies.
        radii = float(jnp.finfo(dtype).eps) ** (2 / 7) * np.array([1.0, 2.0, 4.0])
        distances = jnp.abs(lax.stop_gradient(jnp.stack([product, product - total * total / 4])))
        clear = jnp.minimum(jnp.abs(distances[None] / radii[:, None] - 1).min(axis=1), 0.3)
        radius = jnp.asarray(radii)[jnp.argmax(clear)].astype(products.dtype)
        products += radius * np.exp(2j * np.pi * np.arange(3) / 3)
    places = jnp.stack(_two_poles(total, products), axis=1)
    own, other = places[:, :, None], places[:, ::-1, None]
    weights = (f[None, None, :, 2] - other * f[None, None, :, 1]) / (own * (own - other))

    def in_pairs(z: Array) -> Complex:
        return Complex(z.real.astype(dtype), z.imag.astype(dtype))

    mean = Tensor(*f[:, 0].real.astype(dtype))
    return Poles(mean, in_pairs(places), in_pairs(weights / len(products)))
