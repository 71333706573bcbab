"""Sums of what a cell's boundaries add to the energy, and of its automatic derivatives."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdd.base.control import fenced, map_blocks, only_if
from jaxdd.base.trees import take
from jaxdd.elasticity.cells.cell import Cell
from jaxdd.elasticity.cells.images import Images, Lines, Separable, slope
from jaxdd.model.slots import with_empty_slots
from jaxdd.model.system import System, has_screws, is_present, with_cell_arrays
from jaxdd.sums.pair_energy import with_scaled_screws

# For each dislocation, its dx and dy; or the number of an axis, which is quicker.
Direction = tuple[Array, Array] | int
AXES = (0, 1)
_FEW = 4  # dislocations; no built-in event changes more

_dot = partial(jnp.dot, precision="highest")


def images_of(system: System) -> Images:
    cell = with_cell_arrays(system).cell
    return cell._images(system.core, has_screws(system), system.medium)


def lines_of(system: System, positions: Array, burgers: Array) -> Lines:
    """Return dislocations in the system's medium, as the energies of its boundaries take them."""
    scaled = with_scaled_screws(burgers, system.poisson_ratio)
    return Lines(*jnp.unstack(positions, axis=-1), *jnp.unstack(scaled, axis=-1))


class ImageEnergy:
    """The energy of one system with its cell's boundaries, and the derivatives of that."""

    def __init__(
        self, system: System, images: Images | None = None, totals: Array | None = None
    ) -> None:
        """Pass the cell's `images` and their separable part's `totals`, if they are at hand."""
        system = with_empty_slots(system, int(not len(system.positions)))
        self._images, present = images or images_of(system), is_present(system)
        # An empty slot may lie where the cell's formulas fail. It stands in as a real dislocation.
        stand_in = jnp.where(present, jnp.arange(len(present)), jnp.argmax(present))
        self._lines = lines_of(system, system.positions[stand_in], system.burgers[stand_in])
        self._weights = (present & present.any()).astype(system.core.dtype)
        self._cell, self._known_totals = system.cell, totals

    @cached_property
    def totals(self) -> Array:
        """The totals of the separable part's features."""
        if self._known_totals is not None:
            return self._known_totals
        return cast(Separable, self._images.separable).totals(self._real(self._lines))

    def _real(self, probes: Lines) -> Lines:
        """Empty the slots again that stand in as dislocations; other probes stay as they are."""
        if probes is not self._lines:
            return probes
        burgers = (None if part is None else self._masked(part) for part in probes[2:])
        return Lines(probes.x, probes.y, *burgers)  # type: ignore[arg-type]

    @cached_property
    def field(self) -> Array:
        """The weights of those features in the energy of a test dislocation."""
        return cast(Separable, self._images.separable).field(self.totals, self._cell)

    def energy(self) -> Array:
        (_, own, separable), lines = self._images, self._lines
        each = self._with_pairs(lambda energy, p, _: energy(p), lines, ()) / 2
        total = self._masked(each + own(lines) if own else each).sum()
        return total + separable.energy(self.totals, self._cell) if separable else total

    def energies_of(self, probes: Lines) -> Array:
        """Return the energy that test dislocations have with the images of the system's."""
        return self._with_all(lambda energy, p, _: energy(p), probes, ())

    def slopes(self, directions: tuple[Direction, ...]) -> Array:
        """Return the energy's slopes as each dislocation moves in K directions: (N, K), K ≤ 2."""
        slopes, own = self.slopes_at(self._lines, directions), self._images.own
        if own:
            slopes += jnp.stack([_slope(own, self._lines, each) for each in directions], axis=1)
        return self._masked(slopes.T).T

    def slopes_at(self, probes: Lines, directions: tuple[Direction, ...]) -> Array:
        """Return the slopes of the energy that test dislocations have with the system's."""

        def derive(energy: Callable[[Lines], Array], p: Lines, given: Any) -> Array:
            along = given or directions
            parts = [_slope(energy, p, each) for each in along]
            # As one complex array, two values share a loop and all that they have in common.
            return parts[0] if len(parts) == 1 else lax.complex(*parts)

        found = self._with_all(derive, probes, () if isinstance(directions[0], int) else directions)
        return jnp.stack([found.real, found.imag][: len(directions)], axis=1)

    def gradient_in(self, field: Array) -> Array:
        """Return the (N, 2) gradient of the energy in a field of the separable part."""
        energies = partial(cast(Separable, self._images.separable).energies, field=field)
        return self._masked(
            jnp.stack([_slope(energies, self._real(self._lines), axis) for axis in AXES])
        ).T

    def _with_all(self, derive: Callable[..., Array], probes: Lines, columns: Any) -> Array:
        """Apply `derive(energy, probes, columns)` to each probe's energy with all dislocations."""
        total = self._with_pairs(derive, probes, columns)
        if separable := self._images.separable:
            total += derive(
                partial(separable.energies, field=self.field), self._real(probes), columns
            )
        return total

    def _with_pairs(self, derive: Callable[..., Array], probes: Lines, columns: Any) -> Array:
        pair, lines, total = self._images.pair, self._lines, jnp.zeros_like(probes.x)

        def of_block(rows: Any) -> Array:
            def compute(operands: Any) -> Array:
                (p, columns), q = operands
                return derive(lambda p: pair(p, q), p, columns)  # type: ignore[misc]

            values = fenced(compute, (take(rows, (..., None)), take(lines, None)))
            return _dot(values, self._weights.astype(values.dtype))

        return total + map_blocks(of_block, (probes, columns), len(lines.x)) if pair else total

    def _masked(self, values: Array) -> Array:
        return jnp.where(jnp.broadcast_to(self._weights != 0, values.shape), values, 0)

    def hessian(self, directions: tuple[Direction, ...]) -> Array:
        """Return the (N·K, N·K) Hessian along K directions for each dislocation."""
        blocks = [jnp.stack([self._block(u, v) for v in directions], axis=-1) for u in directions]
        size = len(directions) * len(self._weights)
        return jnp.stack(blocks, axis=1).reshape(size, size)

    def _block(self, u: Direction, v: Direction) -> Array:
        (pair, own, separable), lines = self._images, self._lines

        def curvature(energy: Callable[[Lines], Array], p: Lines, along: Any) -> Array:
            return _slope(lambda p: _slope(energy, p, along[0]), p, along[1])

        def of_block(rows: Any) -> Array:
            def compute(operands: Any) -> Array:
                (p, u), (q, v) = operands
                return _slope(lambda p: _slope(lambda q: pair(p, q), q, v), p, u)  # type: ignore[misc]

            return fenced(compute, (take(rows, (..., None)), take((lines, v), None)))

        diagonal = self._with_all(curvature, lines, (u, v))
        matrix = jnp.diag(diagonal + curvature(own, lines, (u, v)) if own else diagonal)
        if pair:
            matrix += map_blocks(of_block, (lines, u), len(lines.x))
        if separable:
            first, second = (_slope(separable.features, lines, each) for each in (u, v))
            change = jax.linearize(partial(separable.field, cell=self._cell), self.totals)[1]
            matrix += _dot(jax.vmap(change)(first), second.T)
        return self._masked(self._masked(matrix).T).T


def cell_after_losing(
    system: System, places: Array, burgers: Array, have_left: Any, images: Images | None = None
) -> Cell:
    """Return a cell with a state, after these dislocations have vanished or `have_left` it."""
    totals = totals_of_few(system, places, burgers, images or images_of(system))
    return system.cell._after_losing(lines_of(system, places, burgers), totals, have_left)


def totals_of_few(system: System, places: Array, burgers: Array, images: Images) -> Array:
    """Return the totals of dislocations of which mostly all but a few have no Burgers vector."""
    is_real = burgers.any(axis=1)
    rows = jnp.flatnonzero(is_real, size=_FEW, fill_value=0)
    counts = (jnp.arange(_FEW) < is_real.sum())[:, None]

    def totals(places: Array, burgers: Array) -> Array:
        return ImageEnergy(system._with(positions=places, burgers=burgers), images).totals

    of_first = totals(places[rows], jnp.where(counts, burgers[rows], 0))
    return only_if(is_real.sum() > _FEW, lambda: totals(places, burgers), of_first)


def _slope(function: Callable[[Lines], Array], at: Lines, direction: Direction) -> Array:
    if not isinstance(direction, int):
        return slope(function, at, *direction)
    name, place = "xy"[direction], at[direction]
    unit = jnp.ones_like(place)
    return jax.jvp(lambda u: function(at._replace(**{name: u})), (place,), (unit,))[1]
