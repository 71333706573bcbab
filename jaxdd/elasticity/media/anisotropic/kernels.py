"""The pair energy of an anisotropic crystal, alone, summed over a row, and over a segment."""

from math import pi

from jax import Array

from jaxdd.elasticity.media import kernels
from jaxdd.elasticity.media.anisotropic.complex_pairs import Complex
from jaxdd.elasticity.media.anisotropic.poles import Poles
from jaxdd.elasticity.media.elementary import reciprocal
from jaxdd.elasticity.media.kernels import Kernel
from jaxdd.elasticity.media.segments import Segment, SegmentKernel, softening, view_of
from jaxdd.elasticity.media.tensor import Tensor


def infinite(poles: Poles, core: Array) -> Kernel:
    """Return the kernel of a single pair in an infinite crystal."""

    def w(x: Array, y: Array) -> Tensor:
        turned = Complex(x * x - y * y, 2 * x * y) * reciprocal(x * x + (y * y + core * core))
        harmonics = poles.summed(lambda pole: -(pole * turned + 1).log())
        return harmonics.plus(_mean_part(poles, kernels.infinite(core)(y)(x)))

    return lambda y: lambda x: w(x, y)


def unit_row(poles: Poles, core: Array) -> Kernel:
    """Return the kernel summed over a row of images one unit apart, up to a constant, for |x| ≤ ½.

    The argument of each logarithm has two zeros in x, and the sum over the row gives a sine for
    each.
    """

    def w(x: Array, y: Array) -> Tensor:
        plain = kernels.unit_logarithm(core, x, y)

        def of_pole(pole: Complex) -> Complex:
            height, scale = (
                ((pole + 1) * (core * core) + y * y).sqrt(),
                (pole + 1).inverse() * (2 * pi),
            )
            above, below = (height - pole * y) * scale, (height + pole * y) * scale
            above = Complex(above.real, above.imag + 2 * pi * x)
            below = Complex(below.real, below.imag - 2 * pi * x)
            return -(height * scale + above.rise().log() + below.rise().log()) + plain

        return poles.summed(of_pole).plus(_mean_part(poles, kernels.unit_row(core)(y)(x)))

    return lambda y: lambda x: w(x, y)


def over_segment(poles: Poles) -> SegmentKernel:
    """Return the mean of the pair energy over a segment.

    Each pole's term is ln ζ − ln z̄, with ζ = z̄ + μz. Both are linear along the segment.
    """

    def w(x: Array, y: Array, segment: Segment) -> Tensor:
        view, (cosine, sine, h, over_h) = view_of(x, y, segment), segment
        ends = (Complex(x + part * cosine, y + part * sine) for part in (h / 2, -h / 2))
        turned = [z * z * reciprocal(z.norm + softening(h)) for z in ends]
        doubled = Complex(cosine * cosine - sine * sine, 2 * sine * cosine)
        ahead, left = view.ahead * over_h, view.left * over_h

        def of_pole(pole: Complex) -> Complex:
            first, last = ((pole * each + 1).log() for each in turned)
            # The ratio of ζ across the segment to ζ along it, less that of z̄.
            skew = pole * doubled * (pole * doubled + 1).inverse() * Complex(0 * left, 2 * left)
            place = skew + Complex(ahead, -left)
            return -(first + place * (first - last) + skew * Complex(view.logarithm, view.angle))

        return poles.summed(of_pole).plus(poles.times_mean(-view.mean_logarithm - 0.5))

    return w


def _mean_part(poles: Poles, isotropic: Tensor) -> Tensor:
    """Return the part that does not depend on the angle, from the isotropic kernel's tensor.

    The trace of that tensor is −ln ρ² − r²/ρ².
    """
    return poles.times_mean(isotropic.half_trace)
