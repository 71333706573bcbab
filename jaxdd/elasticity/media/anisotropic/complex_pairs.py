"""Complex numbers as pairs of real arrays, with which the pair loops vectorise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Polynomial

from jaxdd.elasticity.media.elementary import angle, expm1, log, phase_of, reciprocal
from jaxdd.elasticity.media.kernels import wrap

_SERIES_RADIUS = 4
_SERIES = [-np.euler_gamma] + [-((-1) ** n) / (n * math.factorial(n)) for n in range(1, 30)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Complex:
    """A complex array. In arithmetic with a real operand, the real one must stand on the right."""

    real: Any
    imag: Any

    def __add__(self, other: Any) -> "Complex":
        if isinstance(other, Complex):
            return Complex(self.real + other.real, self.imag + other.imag)
        return Complex(self.real + other, self.imag)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def __sub__(self, other: Any) -> "Complex":
        return self + -other

    def __mul__(self, other: Any) -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.real * other, self.imag * other)
        real = self.real * other.real - self.imag * other.imag
        return Complex(real, self.real * other.imag + self.imag * other.real)

    @property
    def norm(self) -> Array:
        """The squared modulus |z|²."""
        return self.real * self.real + self.imag * self.imag

    def inverse(self) -> "Complex":
        return Complex(self.real, -self.imag) * reciprocal(self.norm)

    def log(self) -> "Complex":
        """Return ln z, for a positive real part."""
        return Complex(0.5 * log(self.norm), angle(self.real, self.imag))

    def sqrt(self) -> "Complex":
        """Return √z, for a positive real part."""
        real = jnp.sqrt(0.5 * (jnp.sqrt(self.norm) + self.real))
        return Complex(real, 0.5 * self.imag * reciprocal(real))

    def rise(self) -> "Complex":
        """Return 1 − exp(−z), for Re z ≥ 0, without cancellation near 0."""
        gap, (sine, cosine) = -expm1(-self.real), phase_of(wrap(self.imag * (0.5 / math.pi)))
        ripple = 2 * (1 - gap) * sine
        return Complex(gap + ripple * sine, ripple * cosine)

    def decay(self) -> "Complex":
        """Return exp(−z), for Re z ≥ 0, with an absolute error of about machine epsilon."""
        return _decay(self)


# These formulas are long. Under jit each is traced once, and their derivatives reuse their values.
@jax.custom_jvp
@jax.jit
def _decay(z: Complex) -> Complex:
    sine, cosine = phase_of(wrap(z.imag * (0.5 / math.pi))).doubled()
    return Complex(cosine, -sine) * (1 + expm1(-z.real))


@_decay.defjvp
def _decay_slope(primals: tuple[Complex], tangents: tuple[Complex]) -> tuple[Complex, Complex]:
    value = _decay(*primals)
    return value, -(value * tangents[0])


def _polynomial(coefficients: Sequence[float], z: Complex) -> Complex:
    """Evaluate a real polynomial at z by division by (x − z)(x − z̄), which halves the work."""
    trace, norm = 2 * z.real, z.norm
    high, low = coefficients[-1], coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        high, low = low + trace * high, coefficient - norm * high
    return z * high + low


def _laguerre(nodes: int) -> tuple[list[float], list[float]]:
    """Return the Gauss–Laguerre quadrature of z·eᶻ·E₁(z), as a quotient of polynomials in 1/z."""
    places, weights = np.polynomial.laguerre.laggauss(nodes)
    factors: Any = [Polynomial([1, place]) for place in places]
    numerator: Any = sum(
        w * math.prod(factors[:k] + factors[k + 1 :]) for k, w in enumerate(weights)
    )
    denominator: Any = math.prod(factors)
    return numerator.coef.tolist(), denominator.coef.tolist()


_NUMERATOR, _DENOMINATOR = _laguerre(20)


@jax.custom_jvp
@jax.jit
def exponential_integral(z: Complex) -> Complex:
    """Return E₁(z) for a positive real part, to about 1e-13."""
    is_near = z.norm < _SERIES_RADIUS**2
    near = Complex(jnp.where(is_near, z.real, 1), jnp.where(is_near, z.imag, 0))
    u = Complex(jnp.where(is_near, _SERIES_RADIUS, z.real), z.imag).inverse()
    by_series = _polynomial(_SERIES, near) - near.log()
    by_quadrature = (
        z.decay() * u * _polynomial(_NUMERATOR, u) * _polynomial(_DENOMINATOR, u).inverse()
    )
    return jax.tree.map(lambda a, b: jnp.where(is_near, a, b), by_series, by_quadrature)


@exponential_integral.defjvp
def _slope(primals: tuple[Complex], tangents: tuple[Complex]) -> tuple[Complex, Complex]:
    (z,), (dz,) = primals, tangents
    return exponential_integral(z), -(z.decay() * z.inverse()) * dz
