"""Elementary functions for the pair loop, in arithmetic that vectorises.

On CPUs, XLA's float64 log, expm1 and sin each cost as much as the rest of a pair energy
together. These are accurate to a few units in the last place, on the ranges they state.
Their derivative rules reuse values that the pair energy has computed anyway.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from numpy.polynomial import Chebyshev, Polynomial

_LN2 = math.log(2)
_BITS_FROM_ROOT_HALF_TO_ONE = int(np.float64(1).view(np.int64) - np.sqrt(0.5).view(np.int64))


def _estrin(coefficients: Sequence[Any], x: Array) -> Array:
    """Evaluate a polynomial by Estrin's scheme, whose steps, unlike Horner's, run side by side."""
    terms = list(coefficients)
    while len(terms) > 1:
        odd_one = terms[len(terms) // 2 * 2 :]
        terms = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms += odd_one
        x = x * x
    return terms[0]


@jax.custom_jvp
def polynomial(coefficients: Sequence[Array], x: Array) -> Array:
    """Return Σ coefficients[n]·xⁿ (two terms or more), unrolled to fuse into the pair loop."""
    return _estrin(coefficients, x)


@partial(polynomial.defjvp, symbolic_zeros=True)
def _polynomial_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # The slope is a polynomial too, so a force does not have to evaluate the energy's.
    (coefficients, x), (d_coefficients, dx) = primals, tangents
    value = polynomial(coefficients, x)
    terms = []
    if not isinstance(dx, SymbolicZero):
        slope = [n * c for n, c in enumerate(coefficients) if n]
        terms.append((polynomial(slope, x) if len(slope) > 1 else slope[0]) * dx)
    if not all(isinstance(d, SymbolicZero) for d in d_coefficients):
        known = [
            jnp.zeros(d.shape, d.dtype) if isinstance(d, SymbolicZero) else d
            for d in d_coefficients
        ]
        terms.append(_estrin(known, x))
    return value, jnp.broadcast_to(sum(terms[1:], terms[0]), value.shape)


def _economised(term: Callable[[int], float], low: float, high: float, degree: int) -> list[float]:
    """Cut the series with coefficients term(n) to `degree`, with least error on [low, high]."""
    series = Polynomial([term(n) for n in range(24)])
    chebyshev = series.convert(kind=Chebyshev, domain=[low, high])
    return [float(c) for c in chebyshev.cutdeg(degree).convert(kind=Polynomial).coef]


def _trig_term(power: int) -> float:
    return (-1) ** (power // 2) * math.pi**power / math.factorial(power)


_ATANH = _economised(lambda n: 2 / (2 * n + 1), 0, (3 - math.sqrt(8)) ** 2, 7)
_WIDER_ATANH = _economised(lambda n: 2 / (2 * n + 1), 0, 0.2**2, 7)
_ATAN = _economised(lambda n: (-1) ** n / (2 * n + 1), 0, (math.sqrt(2) - 1) ** 2, 11)
_EXPM1 = _economised(lambda n: 1 / math.factorial(n + 1), -_LN2 / 2, _LN2 / 2, 11)
_SINPI = _economised(lambda n: _trig_term(2 * n + 1), 0, 0.25, 8)
_COSPI = _economised(lambda n: _trig_term(2 * n), 0, 0.25, 8)


def _bits(x: ArrayLike) -> Array:
    return lax.bitcast_convert_type(x, jnp.int64)


def _from_bits(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, jnp.float64)


@jax.custom_jvp
def reciprocal(x: Array) -> Array:
    """Return 1/x, whose derivatives of any order need no further division."""
    return 1 / x


@jax.custom_jvp
def log(x: Array) -> Array:
    """Return ln x, for finite x > 0."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # x = 2^exponent · mantissa, with the mantissa in [√½, √2).
    biased = (_bits(x) + _BITS_FROM_ROOT_HALF_TO_ONE) >> 52
    mantissa = _from_bits(_bits(x) - ((biased - 1023) << 52))
    exponent = (biased - 1023).astype(jnp.int32).astype(x.dtype)
    s = (mantissa - 1) / (mantissa + 1)
    return exponent * _LN2 + s * _estrin(_ATANH, s * s)


@jax.custom_jvp
def log_ratio(a: Array, b: Array, difference: Array) -> Array:
    """Return ln(a/b) for a, b > 0. Their `difference` a − b keeps it accurate near 0."""
    if a.dtype != jnp.float64:
        return jnp.where(2 * a > b, jnp.log1p(difference / b), jnp.log(a / b))
    # The bits of a number are nearly its logarithm, so this power of two brings b close to a.
    exponent = (_bits(a) - _bits(b) + (1 << 51) + (1023 << 52)) >> 52
    scaled = _from_bits(_bits(b) + ((exponent - 1023) << 52))
    exponent = (exponent - 1023).astype(jnp.int32).astype(a.dtype)
    s = jnp.where(exponent == 0, difference, a - scaled) / (a + scaled)
    return exponent * _LN2 + s * _estrin(_WIDER_ATANH, s * s)


@jax.custom_jvp
def expm1(x: Array) -> Array:
    """Return eˣ − 1, for x ≤ 0."""
    if x.dtype != jnp.float64:
        return jnp.expm1(x)
    x = jnp.maximum(x, -40.0)  # the result is −1 to the last digit from here on
    exponent = jnp.round(x * (1 / _LN2))
    rest = x - exponent * _LN2
    power = _from_bits((exponent.astype(jnp.int32).astype(jnp.int64) + 1023) << 52)
    return power * (rest * _estrin(_EXPM1, rest)) + (power - 1)


@jax.custom_jvp
def angle(x: Array, y: Array) -> Array:
    """Return atan(y/x), for x > 0."""
    for _ in range(2):  # each halves the angle
        x = x + jnp.sqrt(x * x + y * y)
    return 4 * (y / x) * _estrin(_ATAN, jnp.square(y / x))


@jax.custom_jvp
def sinpi(x: Array) -> Array:
    """Return sin πx, for |x| ≤ ½."""
    return x * _estrin(_SINPI, x * x)


@jax.custom_jvp
def cospi(x: Array) -> Array:
    """Return cos πx, for |x| ≤ ½."""
    return _estrin(_COSPI, x * x)


reciprocal.defjvps(lambda dx, inverse, x: -(inverse * inverse) * dx)
log.defjvps(lambda dx, _, x: reciprocal(x) * dx)
log_ratio.defjvps(
    lambda da, _, a, *rest: reciprocal(a) * da, lambda db, _, a, b, c: -reciprocal(b) * db, None
)
expm1.defjvps(lambda dx, value, x: (value + 1) * dx)
angle.defjvps(
    lambda dx, _, x, y: -y * reciprocal(x * x + y * y) * dx,
    lambda dy, _, x, y: x * reciprocal(x * x + y * y) * dy,
)
sinpi.defjvps(lambda dx, _, x: math.pi * cospi(x) * dx)
cospi.defjvps(lambda dx, _, x: -math.pi * sinpi(x) * dx)


class Phase(NamedTuple):
    """The values sin πx and cos πx."""

    sine: Array
    cosine: Array

    def doubled(self) -> "Phase":
        """Return sin 2πx and cos 2πx."""
        return Phase(2 * self.sine * self.cosine, 1 - 2 * self.sine * self.sine)


def phase_of(x: Array) -> Phase:
    """Return sin πx and cos πx, for |x| ≤ ½."""
    return Phase(sinpi(x), cospi(x))


def known_phase(x: Array, phase: Phase) -> Phase:
    """Return `phase`, the phase of x found in a cheaper way, with its derivative by x attached.

    Its sine and cosine may both have the wrong sign.
    """
    return _known_phase(x, lax.stop_gradient(phase))


def known_exp(x: Array, value: Array) -> Array:
    """Return `value`, which is eˣ computed earlier, with its derivative by x attached."""
    return _known_exp(x, lax.stop_gradient(value))


_known_phase = jax.custom_jvp(lambda x, phase: phase)
_known_exp = jax.custom_jvp(lambda x, value: value)
_known_phase.defjvps(
    lambda dx, p, *_: Phase(p.cosine * (math.pi * dx), p.sine * (-math.pi * dx)), None
)
_known_exp.defjvps(lambda dx, value, *_: value * dx, None)
