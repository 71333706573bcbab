"""Grain boundaries and interfaces: straight segments that stop dislocations."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import real_array
from jaxdd.base.control import map_rows
from jaxdd.base.parts import describe
from jaxdd.base.trees import is_traced, numpy_for, values_of
from jaxdd.base.types import Numbers, Quantities
from jaxdd.mechanisms.contact import ENDLESS, Contact, Walls
from jaxdd.mechanisms.event import Event, Snapshot
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.obstacles import STEEPEST, barrier, way_to_steepest
from jaxdd.mechanisms.roles import check_only_one, having
from jaxdd.mechanisms.segments import crossings, cut_up, lies_between
from jaxdd.model.system import System, glide_directions, is_present

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REACH = 0.1  # cores: a boundary acts on dislocations within this distance along their planes
_ABSORBED_WITHIN = 0.25  # of that, which is beyond the steepest point of the barrier
_MOST_PERIODS = 16  # that a segment may span


class GrainBoundaries(Mechanism, kind="grain-boundaries"):
    """Segments that stop a dislocation, until its resolved shear stress exceeds their strength.

    It then glides on, with its own Burgers vector, or is absorbed. One that is held stands within a
    tenth of a core of the boundary. The boundaries have no stress of their own.

    Args:
        segments: (M, 2, 2), the two ends of each, in b; or (members, M, 2, 2). They repeat with the
            cell. If `jit` hides them or the cell, each must span at most one period, or the run is
            NaN.
        strength: a stress, in D; for all, or for each. By default nothing gets through.
        absorbs: a dislocation that overcomes the strength vanishes, in place of passing.

    Examples:
        >>> row = dd.System([(-10.0 * k, 0) for k in range(1, 7)], [(1, 0)] * 6)
        >>> wall = dd.GrainBoundaries([[(0, -50), (0, 50)]])
        >>> pile_up = dd.relax(row, stress=0.05, mechanisms=[wall]).system
        >>> print(f"{dd.glide_forces(pile_up, 0.05)[0]:.3f}")  # six times the stress
        0.300
    """

    segments: Array
    strength: Array
    absorbs: bool = False
    _pieces: int = 1  # the most that a segment is cut into, so that none exceeds half a period

    axes: ClassVar = {"segments": ("segment", "end", "axis"), "strength": ("segment",)}
    units: ClassVar = {"segments": "b", "strength": "D"}
    options = ("absorbs", "_pieces")
    is_local = ignores_empty_slots = True
    label = "grain boundary"
    max_events = None
    _removed_by_event = 1
    _needs_no_path = True

    def __init__(
        self, segments: Quantities, strength: Quantities = math.inf, *, absorbs: bool = False
    ) -> None:
        segments, strength = real_array("segments", segments), real_array("strength", strength)
        if segments.ndim not in (3, 4) or segments.shape[-2:] != (2, 2) or segments.size == 0:
            raise ValueError(
                "The segments of GrainBoundaries must be such as [[(x1, y1), (x2, y2)], …], of "
                f"shape (M, 2, 2) or (members, M, 2, 2), but have {segments.shape}."
            )
        count = segments.shape[-3]
        if strength.ndim > 2 or strength.shape[-1:] not in ((), (1,), (count,)):
            raise ValueError(
                f"The strength of GrainBoundaries must be a number, one for each of its {count} "
                f"segments, or a row of those for each member, but has shape {strength.shape}."
            )
        if not is_traced(segments) and not np.isfinite(segments).all():
            raise ValueError("The segments of GrainBoundaries must be finite.")
        if not is_traced(strength) and not np.all(strength > 0):
            raise ValueError("The strength of GrainBoundaries must be positive.")
        if not isinstance(absorbs, bool | np.bool_):
            raise TypeError(f"absorbs must be True or False, but is {absorbs!r:.60}.")
        if absorbs and not is_traced(strength) and np.isinf(strength).all():
            raise ValueError("GrainBoundaries that absorb need the strength at which they do.")
        self.segments, self.absorbs = segments, bool(absorbs)
        self.strength = numpy_for(strength).broadcast_to(strength, (*strength.shape[:-1], count))

    def _does_without(self, method: str) -> bool:
        return method == "next_event" and not self.absorbs

    def prepared(self, system: System, others: Sequence[Mechanism]) -> Self:
        check_only_one(self, others, "; one GrainBoundaries takes any number of segments")
        for each in having(others, "climb_mobility"):
            raise ValueError(
                f"GrainBoundaries do not go with {type(each).__name__}: they stop only glide."
            )
        segments, periods = values_of((self.segments, system.cell.periods()))
        if is_traced(segments, periods):
            return self._with(_pieces=2)
        spans = np.abs(np.diff(np.asarray(segments), axis=-2)).max(axis=(-3, -2))
        longest = max(
            0.0 if period is None else np.max(spans[..., axis] / np.asarray(period))
            for axis, period in enumerate(periods)
        )
        if longest > _MOST_PERIODS:
            raise ValueError(
                f"A segment of GrainBoundaries spans {longest:.4g} periods of the cell. It repeats "
                "with the cell, so one period is enough."
            )
        self._refuse_start_on_boundary(system)
        return self._with(_pieces=max(math.ceil(2 * longest - 1e-9), 1))

    def _refuse_start_on_boundary(self, system: System) -> None:
        """There it would belong to neither side."""
        if is_traced(system, self) or self.segments.shape[:-3] not in ((), system.core.shape):
            return
        host: Any = jax.device_get(system)
        is_free = host.burgers.any(axis=-1) & ~host.pinned
        for start, end in np.moveaxis(np.asarray(self.segments, float), (-3, -2), (0, 1)):
            (tx, ty), (x, y) = (end - start).T, (host.positions - (start + end)[..., None, :] / 2).T
            (x, y), (bx, by) = map(np.asarray, host.cell.nearest(x, y)), host.burgers.T
            lies_on = (x * ty == y * tx) & (np.abs(x * tx + y * ty) <= (tx * tx + ty * ty) / 2)
            if (found := np.argwhere((lies_on & (bx * ty != by * tx)).T & is_free)).size:
                raise ValueError(
                    f"Row {found[0, -1]} of positions lies on a grain boundary, and so on neither "
                    "side of it; move it a little, or pin it."
                )

    def _walls(self, system: System) -> Walls:
        pieces, least_reach = cut_up(self.segments, system.cell, self._pieces), _REACH * system.core
        strengths = jnp.tile(jnp.minimum(self.strength, ENDLESS), self._pieces)

        def of_dislocation(row: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            meets, way, uncertainty = crossings(pieces, system.cell, *row)
            sides = jnp.stack([meets & (way >= 0), meets & (way < 0)])
            ways = jnp.where(sides, jnp.abs(way)[None], jnp.inf)
            # One that was held nearer than rounding can resolve would turn up on the other side.
            reaches = jnp.maximum(jnp.where(sides, uncertainty[None], 0), least_reach)
            stops = ways - reaches / 2
            is_first = stops <= stops.min(axis=1, keepdims=True)
            nearest = jnp.where(is_first, ways, jnp.inf).min(axis=1)
            reach = jnp.where(is_first, reaches, 0).max(axis=1)
            # One that passes would not see a second boundary just behind the first.
            together = ways <= (nearest + reach)[:, None]
            return nearest, jnp.where(together, strengths[None], 0).max(axis=1), reach

        along = glide_directions(system.burgers) * ~system.pinned[:, None]
        rows = map_rows(of_dislocation, (system.positions, along), len(strengths))
        way, strength, reach = (columns.T for columns in rows)
        way *= jnp.where(jnp.isnan(pieces.x).any(), jnp.nan, 1)
        periods = [period for period in system.cell.periods() if period is not None]
        lookahead = jnp.min(jnp.asarray([jnp.inf, *periods], way.dtype)) / 4
        return Walls(way, strength, reach, lookahead, 0 * reach if self.absorbs else reach / 2)

    def _room(self, system: System) -> Array:
        walls = self._walls(system)
        return jnp.maximum(walls.way - (walls.reach - _REACH * system.core), 0)

    def _lies_between(self, system: System, point: Array, separation: Array) -> Array:
        pieces = cut_up(self.segments, system.cell, self._pieces)
        return lies_between(pieces, system.cell, point, separation)

    def _contact(self, system: System) -> Contact:
        return Contact(self._walls(system), system)

    # A run without time has a narrow barrier instead.

    def energy(self, system: System) -> Array:
        walls = self._walls(system)
        u = jnp.clip(jnp.minimum(walls.way, walls.reach) / walls.reach, 1e-3, 1)
        length = jnp.sum(system.burgers * glide_directions(system.burgers), axis=1)[None]
        is_endless = walls.strength >= ENDLESS
        height = jnp.where(is_endless, 0, walls.strength) * walls.reach / STEEPEST
        return jnp.sum(length * (height * barrier(u) + is_endless * length * (1 / u - 1) ** 3 / 30))

    def longest_move(self, system: System, retries: bool) -> Array:
        walls = self._walls(system)
        u = walls.way / walls.reach
        passable = jnp.maximum(u - 0.5, 0.4) if retries else way_to_steepest(u)
        ways = jnp.where(walls.strength >= ENDLESS, jnp.maximum(u - 0.9, u / 4), passable)
        return jnp.minimum((walls.reach * ways).min(axis=0), walls.lookahead)

    def allowed_moves(self, system: System, moves: Array, resolved: Array) -> Array:
        walls = self._walls(system).towards(moves)
        before = jnp.maximum(walls.way - walls.reach / 2, 0)
        room = jnp.where(jnp.abs(resolved) <= walls.strength, before, walls.way_through)
        return jnp.clip(moves, -room, room)

    def new_burgers(self) -> Numbers | None:
        return np.zeros((0, 2))

    def next_event(self, now: Snapshot) -> Event:
        system, walls = now.system, self._walls(now.system)
        ways = jnp.where(walls.strength < ENDLESS, walls.way / walls.reach, jnp.inf).min(axis=0)
        first = jnp.argmin(jnp.where(is_present(system), ways, jnp.inf))
        return Event(
            position=system.positions[first],
            is_due=ways[first] < _ABSORBED_WITHIN,
            burgers=system.burgers.at[first].set(0),
        )

    def _outline(self) -> np.ndarray:
        return np.reshape(self.segments, (-1, 2))

    def draw(self, ax: "Axes", wrap: Callable[[np.ndarray], np.ndarray]) -> None:
        starts, ends = np.moveaxis(np.asarray(self.segments, float), 1, 0)
        # In short pieces, each of which is wrapped into the cell by itself.
        parts, half = np.linspace(0, 1, 201)[1::2, None, None], (ends - starts) / 200
        middles = wrap((starts + parts * (ends - starts)).reshape(-1, 2)).reshape(100, -1, 2)
        x, y = np.stack([middles - half, middles + half, middles * np.nan], 2).reshape(-1, 2).T
        ax.plot(x, y, color="#777777", linewidth=1, label=self.label, zorder=1)

    def __repr__(self) -> str:
        count = np.shape(self.segments)[-3] if np.ndim(self.segments) >= 3 else "…"
        absorbs = ", absorbs=True" * self.absorbs
        return f"GrainBoundaries({count} segments, strength={describe(self.strength)}{absorbs})"
