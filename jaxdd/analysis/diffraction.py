"""The profile of an X-ray line, as the strain of the dislocations broadens it.

In the kinematic theory, the Fourier coefficients of a reflection g are

    A(L) = ⟨exp 2πi g·[u(r + L ĝ) − u(r)]⟩

The mean is taken along many straight columns in the direction of g. For short L,
ln A = −Λ L² ln(R/L) with Λ = (π/2) g² b² C ρ, however the dislocations are arranged. That gives the
peak the tail Λ/4π²s³.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.analysis.fields.distortion import (
    check_displacements,
    displacement_at,
    displacements_of,
    swept,
    times_burgers,
)
from jaxdd.analysis.fields.points import Points, inside_only
from jaxdd.analysis.fields.walls import has_wall
from jaxdd.analysis.region import Region
from jaxdd.base.checks import conformed, one_of, positive, real_array, whole_number
from jaxdd.base.quantities import plain
from jaxdd.base.trees import is_traced, numpy_for, values_of
from jaxdd.base.types import Floats, Numbers, Quantity
from jaxdd.base.warning import warn_user
from jaxdd.elasticity.cells.cell import swaps_axes
from jaxdd.elasticity.cells.surface import has_surface, is_outside
from jaxdd.elasticity.material import Material
from jaxdd.elasticity.media.anisotropic.orientation import on_axes
from jaxdd.model.slots import without_spare_slots
from jaxdd.model.system import System, check_system, with_screw_parts
from jaxdd.results.outcome import Outcome
from jaxdd.simulate.energy import for_each_member
from jaxdd.sums.choice import Summation

_LATTICE_PARAMETERS = {"fcc": math.sqrt(2), "bcc": 2 / math.sqrt(3)}  # in b
_REACH = 4  # mean spacings, for g·b = 1
_GROUPS = 16  # of columns, whose scatter gives the error
_FAMILY = 16  # columns
_TAIL = 1 / 12, 1 / 2  # of the largest s: clear of the peak's top, and still well sampled
_UNRESOLVED = 0.1  # the size of A at the reach, above which the peak's top is too blunt
_PLASTIC = 1.324717957244746  # its inverse powers spread points evenly over a square


@dataclass(frozen=True)
class LineProfile:
    """The result of `line_profile`.

    Attributes:
        length: (steps + 1,), the Fourier length L, in b.
        coefficients: (steps + 1,), the complex A(L). A(0) is 1.
        offset: (4·steps,), s = 2 sin θ/λ less that of the perfect crystal, in 1/b.
        intensity: (4·steps,), the peak at those, with an area of 1.
        contrast: the mean contrast factor C of these dislocations in this reflection.
        tail_density: the density of dislocations that the peak's tails give, per b².
        tail_density_error: its standard error from the sampling.
        material: that of the system, for figures.
    """

    length: np.ndarray
    coefficients: Floats
    offset: np.ndarray
    intensity: Floats
    contrast: Floats
    tail_density: Floats
    tail_density_error: Floats
    material: Material | None = None

    def __repr__(self) -> str:
        if is_traced(self.intensity):
            return "LineProfile(…)"
        return (
            f"LineProfile(contrast={self.contrast:.4g}, "
            f"tail_density={self.tail_density:.4g} ± {self.tail_density_error:.2g})"
        )


class _Columns(NamedTuple):
    """The straight columns along which the phase is sampled, in families.

    The columns of a family share their heights, which makes the fields five times cheaper. Level
    columns do that by themselves, and are alone in their families.
    """

    points: Any  # (families, points of a column, columns of a family, 2)
    weights: Any  # for each point: zero outside the region, and fading at the ends
    g: Any


def line_profile(
    system: System | Outcome,
    reflection: Numbers,
    *,
    lattice: str | None = None,
    x: Numbers = (1, 0, 0),
    y: Numbers = (0, 1, 0),
    reach: Quantity | None = None,
    steps: int = 256,
    columns: int = 512,
) -> LineProfile:
    """The X-ray line that the dislocations give, as Fourier coefficients and as a peak.

    It has no broadening by size, by stacking faults or by the instrument, and no shift by a load.

    Args:
        system: a system or a result; or an ensemble, which gives its mean.
        reflection: the diffraction vector g on the axes of the cell, (2,) or (3,), in 1/b, so that
            g·b is its order. With a `lattice`, its Miller indices.
        lattice: "fcc" or "bcc", whose shortest lattice vector is b.
        x: with a lattice, the crystal's direction along the x axis, as for `Anisotropic.cubic`.
        y: that along the y axis.
        reach: the longest Fourier length, in b; by default four mean spacings over |g||b|.
        steps: into which that is divided. They should be longer than the core.
        columns: along which the phase is sampled, in each member; at least 32. More give less
            noise.

    Returns:
        The `coefficients` against `length`, the `intensity` against `offset`, and the
        `tail_density` with the `contrast` factor that it rests on.

    Examples:
        >>> relaxed = dd.relax(dd.random_system(8)).system.replace(poisson_ratio=0.33)
        >>> print(f"{dd.line_profile(relaxed, (1, 0), columns=32).contrast:.2f}")
        0.53
    """
    system = check_system(system.system if isinstance(system, Outcome) else system)
    if is_traced(known := values_of(system)):
        raise ValueError("line_profile places its columns by the system, which jit or vmap hides.")
    g, material = _diffraction_vector(reflection, lattice, x, y), system.material
    steps = whole_number("steps", steps, least=32, most=2**14)
    columns = whole_number("columns", columns, least=2 * _GROUPS)
    region, squares = Region.around(known), np.sum(np.asarray(known.burgers, float) ** 2, axis=-1)
    if not squares.any():
        raise ValueError("system has no dislocations, so its line has no width.")
    if lattice is not None:
        _warn_unless_whole(np.asarray(known.burgers, float) @ g[: known.burgers.shape[-1]])
    area = region.sides.prod() * system.cell._filling * (system.members or 1)
    square = squares.sum() / np.count_nonzero(squares)
    if reach is None:
        reach = _REACH * np.sqrt(area / squares.sum()) / np.linalg.norm(g)
    length = np.linspace(0, positive("reach", plain("reach", reach, "b", material)), steps + 1)

    system = without_spare_slots(system)
    system = with_screw_parts(system) if system.medium._couples_screws else system
    check_displacements(system)
    if has_wall(system):
        raise ValueError("line_profile takes no Specimen. Replace the cell by a Film or a Disk.")
    sampled = _columns_in(
        region, g, length, columns, 0 if np.asarray(swaps_axes(known.cell)).all() else 1
    )
    sampled = jax.tree.map(
        lambda a: conformed(a, system.core.dtype, system.core.shape + a.shape), sampled
    )
    found = for_each_member(_correlations, system, sampled)
    xp = numpy_for(found)
    products, overlaps, strains = (
        xp.asarray(each).reshape(-1, *each.shape[system.core.ndim :]).sum(axis=0) for each in found
    )
    if not np.all(values_of(overlaps).sum(axis=0) > 1e-9 * values_of(overlaps).sum()):
        raise ValueError(
            f"A reach of {length[-1]:.4g} b along this reflection does not fit into the region of "
            f"{region.sides[0]:.4g} b by {region.sides[1]:.4g} b; give a shorter one."
        )
    coefficients = products.sum(axis=0) / overlaps.sum(axis=0)
    if (last := np.abs(values_of(coefficients[-steps // 8 :])).mean()) > _UNRESOLVED:
        warn_user(
            f"The Fourier coefficients are still {last:.2f} at the reach of {length[-1]:.4g} b, so "
            "the top of the peak is sharper than it is shown. Raise reach, and steps with it."
        )
    offset, intensity = _peak(coefficients, length)
    contrast = strains / squares.sum()
    # To first order, each group's share in the quotient.
    shares = (
        coefficients[None]
        + _GROUPS * (products - coefficients[None] * overlaps) / overlaps.sum(0)[None]
    )
    per_density = np.pi / 2 * (g @ g) * square * contrast
    densities = _tails(shares, length) / xp.where(contrast > 1e-12, per_density, np.nan)
    if not values_of(contrast) > 1e-12:
        warn_user(
            "These dislocations have no contrast in this reflection, so its tails give no density."
        )
    error = densities.std(ddof=1) / math.sqrt(_GROUPS)
    return LineProfile(
        length, coefficients, offset, intensity, contrast, densities.mean(), error, material
    )


def _diffraction_vector(reflection: Any, lattice: Any, x: Any, y: Any) -> np.ndarray:
    g = np.asarray(real_array("reflection", reflection), float)
    if g.shape not in ((3,), (3,) if lattice else (2,)) or not np.isfinite(g).all():
        raise ValueError(
            f"reflection must be a vector such as (2, 0, 0), but is {reflection!r:.60}."
        )
    if lattice is not None:
        g = on_axes(g, x, y) / _LATTICE_PARAMETERS[one_of("lattice", lattice, _LATTICE_PARAMETERS)]
    elif not np.array_equal([x, y], np.eye(3)[:2]):
        raise ValueError('x and y orient a crystal, and so need its lattice, such as "fcc".')
    if not np.hypot(*g[:2]) > 1e-9 * np.abs(g).max():
        raise ValueError("reflection lies along the dislocation lines, where nothing varies.")
    return np.pad(g, (0, 3 - len(g)))


def _warn_unless_whole(orders: np.ndarray) -> None:
    if (misses := np.abs(orders - orders.round())).max() > 0.05:
        warn_user(
            f"g·b is {orders.flat[misses.argmax()]:.3g} for a dislocation, so its b is no vector "
            "of this lattice. Check that x and y are the crystal's directions along the axes."
        )


def _columns_in(
    region: Region, g: np.ndarray, length: np.ndarray, count: int, vertical: int
) -> _Columns:
    """Lay at least so many columns along g, each twice as long as the reach, evenly over a region.

    `vertical` is the axis of the heights in the kernel's frame.
    """
    along = np.append(-length[:0:-1], length[:-1])[:, None] * g[:2] / np.linalg.norm(g)
    slope = abs(g[vertical]) / np.hypot(*g[:2])
    # A family of nearly level columns would sample nearly one line.
    size = 1 if slope < 1e-12 else 2 if slope < 0.2 else min(_FAMILY, count // _GROUPS)
    families = -(-count // (size * _GROUPS)) * _GROUPS
    unit = 0.5 + np.outer(np.arange(families), _PLASTIC ** -np.array([1.0, 2.0]))[:, None]
    unit = (unit + np.outer(np.arange(size) / size, np.arange(2) != vertical)) % 1
    # Where the region ends, columns that only reach into it count too.
    beyond = np.where(region.periodic, 0, np.abs(along[0]))
    points = (region.low - beyond + unit * (region.sides + 2 * beyond))[:, None] + along[:, None]
    is_inside = (region.periodic | ((points >= region.low) & (points <= region.high))).all(axis=-1)
    # Sharp ends would add noise that falls off more slowly than the tail.
    fading = np.sin(np.pi * (np.arange(len(along)) + 0.5) / len(along))
    return _Columns(points, is_inside * fading[:, None], g)


def _correlations(_: Summation, system: System, columns: _Columns) -> tuple[Array, Array, Array]:
    """Return each group's sums of products of waves and of weights at each lag, and Σ b²C."""
    (points, weights), (size, family) = columns[:2], columns.weights.shape[1:]
    flat, g = points.reshape(-1, 2), columns.g[: system.burgers.shape[-1]]
    if has_surface(system.cell):
        weights = jnp.where(is_outside(system.cell, points, system.core), 0, weights)
    rows = Points(points.reshape(-1, size if family == 1 else family, 2))
    own = inside_only(system, rows, lambda *at: displacement_at(system, *at))
    # θ is followed along each column, so no cut shows even where g·b is not whole.
    before = jnp.concatenate([points[:, :1], points[:, :-1]], axis=1).reshape(-1, 2)
    steps = swept(system, (before, flat), (system.positions, system.positions), system.burgers)
    turns = (own @ g).reshape(weights.shape) + jnp.cumsum((steps @ g).reshape(weights.shape), 1)

    def correlation(values: Array) -> Array:
        power = jnp.fft.fft(values.swapaxes(1, 2), 2 * size)
        power = (power * power.conj()).reshape(_GROUPS, -1, 2 * size).sum(axis=1)
        return jnp.fft.ifft(power)[:, : size // 2 + 1]

    waves = weights * jnp.exp(2j * np.pi * turns)
    return correlation(waves), correlation(weights).real, _contrasts(system, columns.g).sum()


def _contrasts(system: System, g: Array) -> Array:
    """Return b²C of each dislocation: twice the mean square of 2πr times its strain along g."""
    angles = (2 * np.pi * np.arange(256) / 256).astype(g.dtype)[:, None]
    (x, y), unit, b = (np.cos(angles), np.sin(angles)), g / jnp.linalg.norm(g), system.burgers
    kernel, parts = displacements_of(system)._infinite(0 * system.core, False), list(b.T[:, None])

    def along_g(distance: Array) -> Any:
        at = x + distance * unit[0], y + distance * unit[1]
        shifts = zip(times_burgers(kernel(at[1])(at[0]), parts), parts, unit, strict=False)
        turned = jnp.arctan((x * at[1] - y * at[0]) / (x * at[0] + y * at[1]))
        return sum((2 * np.pi * v + part * turned) * component for v, part, component in shifts)

    strains = jax.jvp(along_g, (0 * system.core,), (jnp.ones_like(system.core),))[1]
    return 2 * jnp.mean(strains**2, axis=0)


def _peak(coefficients: Any, length: np.ndarray) -> tuple[np.ndarray, Any]:
    """Transform (..., steps + 1) coefficients, faded out over the second half of the reach."""
    xp, count, step = numpy_for(coefficients), 4 * (len(length) - 1), length[1]
    # Three continuous derivatives, or its ripples would fall off no faster than the tail.
    t = np.maximum(2 * length / length[-1] - 1, 0)
    fading = 1 - t**4 * (35 - 84 * t + 70 * t**2 - 20 * t**3)
    faded = coefficients * fading.reshape((1,) * (coefficients.ndim - 1) + (-1,))
    intensity = xp.fft.fftshift(xp.fft.irfft(faded, count), axes=-1) * count * step
    return np.fft.fftshift(np.fft.fftfreq(count, step)), intensity


def _tails(coefficients: Any, length: np.ndarray) -> Any:
    """Return Λ from each row of coefficients, by the second moment of the peak's tails."""
    (s, intensity), period = _peak(coefficients, length), 1 / length[1]
    is_tail = (abs(s) >= _TAIL[0] * period / 2) & (abs(s) <= _TAIL[1] * period / 2)
    # Sampling folds the tail back on itself.
    unit = np.sum(abs(s[is_tail] + period * np.arange(-8, 9)[:, None]) ** -3.0, axis=0) / (
        4 * np.pi**2
    )
    return intensity[:, is_tail] @ s[is_tail] ** 2 / (unit @ s[is_tail] ** 2)
