"""Checking the arguments of `Crystal`, and building its system and mechanisms from them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdd.api.crystal import cut, hardening
from jaxdd.api.crystal.boundaries import boundaries_of
from jaxdd.api.crystal.layout import (
    DISLOCATIONS,
    SOURCES,
    Layout,
    Sites,
    sites_of_member,
)
from jaxdd.api.crystal.moving_sites import with_derivatives
from jaxdd.api.crystal.planes import directions_of
from jaxdd.api.crystal.shape import BODIES, GRAIN_SHAPES, Shape
from jaxdd.api.crystal.stacking import Parts, stacked
from jaxdd.api.crystal.strengths import DISTRIBUTIONS, Strengths
from jaxdd.base.checks import one_of, positive, real_array, whole_number
from jaxdd.base.memory import require_memory
from jaxdd.base.parts import bound
from jaxdd.base.plausibility import NUCLEATION_TIME
from jaxdd.base.quantities import WithUnits, built, check_plain_number, plain
from jaxdd.base.rounding import nearest_whole, without_last_bits
from jaxdd.base.trees import is_traced, numpy_for, values_of
from jaxdd.base.warning import warn_user
from jaxdd.elasticity.cells.specimen.cell import Specimen
from jaxdd.elasticity.material import material_of
from jaxdd.io.reading import padded
from jaxdd.mechanisms.annihilation import Annihilation
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.obstacles import Obstacles
from jaxdd.mechanisms.point_obstacles import PointObstacles
from jaxdd.mechanisms.sources import Sources
from jaxdd.model.burgers import characters_of, slip_vectors
from jaxdd.model.system import System, kernels_of

_BYTES_PER_SITE = 400
_MOST_WIDENING = 1.5  # of the dipoles, beyond those for which the sources were placed
COUNTING = ("source_density", "obstacle_density", "dislocation_density", "grain_size")
# The unit of each argument that is one number.
UNITS = {
    **dict.fromkeys(COUNTING, "1/b^2"),
    **dict.fromkeys(("plane_spacing", "grain_size", "annihilation", "core", "passivation"), "b"),
    **dict.fromkeys(("source_strength", "source_spread", "boundary_strength"), "D"),
    **dict.fromkeys(("obstacle_strength", "obstacle_spread"), "D"),
    "nucleation_time": "B/D",
}
_LISTS = ("size", "slip_degrees", "character_degrees", "grain_degrees")


class Recipe(NamedTuple):
    """All that a crystal is built from.

    Attributes:
        arguments: those of `Crystal`.
        picked: the numbers of the members to build: one, or an array; None for all.
        first_strength: the `source_strength` for whose dipoles the sites have room, if it has
            changed since they were drawn.
    """

    arguments: Mapping[str, Any]
    picked: Any = None
    first_strength: Any = None

    def parts(self) -> Parts:
        """Build the system and the mechanisms."""
        given, members = self.arguments, self.arguments["members"]
        members = None if members is None else whole_number("members", members, least=1)
        numbers = np.arange(members) if members else np.int64(0)
        numbers = numbers if self.picked is None else self.picked
        first = given["source_strength"] if self.first_strength is None else self.first_strength
        if _shape(first) not in ((), (members,)):  # it belongs to another number of members
            first = given["source_strength"]
        given = {**given, "first_strength": first}
        swept = _swept(given, members)
        if not swept:
            return _Builder(given).parts(numbers)
        each = [
            _Builder(given | {name: values[k] for name, values in swept.items()}).parts(k)
            for k in np.ravel(numbers)
        ]
        return stacked(each) if np.ndim(numbers) else each[0]


def _swept(given: Mapping[str, Any], members: int | None) -> dict[str, Any]:
    """Pick the arguments that have a value for each member."""
    found = {}
    for name in *UNITS, *hardening.NUMBERS, *_LISTS, "first_strength":
        shape = _shape(value := given[name])
        # Two sizes are a width and a height.
        is_row = len(shape) == 1 and (name not in _LISTS or (name == "size" and shape != (2,)))
        is_swept = is_row or (len(shape) == 2 and name in _LISTS)
        is_swept &= members is not None or name not in _LISTS
        are_specimens = len(shape) == 1 and shape[0] > 0 and is_specimen(value[0])
        if not (is_swept or are_specimens):
            continue
        if shape[0] != members:
            raise ValueError(
                f"{name} has {shape[0]} values, and so needs members={shape[0]}, not {members}."
            )
        found[name] = value
    return found


def _shape(value: Any) -> tuple[int, ...]:
    """Return the shape of numbers or quantities, which may be text or traced."""
    if isinstance(value, list | tuple):
        return (len(value), *(_shape(value[0]) if value else ()))
    return tuple(getattr(value, "shape", ()))


def _known(name: str, value: Any) -> Any:
    """Return the value of a number that decides where the sites lie, without its derivative."""
    value = values_of(value)
    if is_traced(value):
        raise TypeError(
            f"The sites of a Crystal depend on its {name}, so jit or vmap cannot trace that. "
            "Build the crystal outside, and change its strengths with replace."
        )
    return jax.tree.map(lambda leaf: np.asarray(leaf, float)[()], value)


def is_specimen(size: Any) -> bool:
    return issubclass(size.kind if isinstance(size, WithUnits) else type(size), Specimen)


class _Builder:
    """Builds the members that share all their arguments."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given, self._metal = given, material_of(given["material"])
        for name in filter(lambda name: is_traced(given[name]), COUNTING):
            raise TypeError(
                f"The {name} of a Crystal sets a count, which has no derivative; compare crystals "
                "with two values instead."
            )

    def _number(self, name: str) -> Any:
        """Return an argument as a checked plain number."""
        value, unit = self._given[name], UNITS[name]
        or_zero = name.endswith(("_density", "_spread"))
        found = positive(name, plain(name, value, unit, self._metal), or_zero=or_zero)
        if name != "core":  # which may be made to vanish
            kind = NUCLEATION_TIME if name == "nucleation_time" else None
            check_plain_number(name, value, unit, self._metal, kind)
        return found

    def _strengths(self, kind: str, chances: np.ndarray) -> Any:
        distribution = one_of("distribution", self._given["distribution"], DISTRIBUTIONS)
        mean, spread = (self._number(f"{kind}_{name}") for name in ("strength", "spread"))
        return Strengths(kind, distribution, mean, spread).at(chances)

    def _geometry(self) -> dict[str, Any]:
        """Return the lengths and the angles with which the sites move."""
        given, turns = self._given, self._given["grain_degrees"]
        return {
            "size": self._size(),
            "slip_degrees": _angles("slip_degrees", given["slip_degrees"]),
            "plane_spacing": self._number("plane_spacing"),
            "grain_degrees": None if turns is None else _angles("grain_degrees", turns),
        }

    def _size(self) -> Any:
        """Return (width, height), or the specimen."""
        given, body = self._given, one_of("body", self._given["body"], BODIES)
        if is_specimen(given["size"]):
            if body != "bulk":
                raise ValueError(f"A Specimen is the body of its crystal; leave out body={body!r}.")
            return built(given["size"], self._metal)
        for name in cut.OPTIONS:
            if np.size(given[name]) and given[name] is not None:
                raise ValueError(f"{name} needs a Specimen in place of the size.")
        return _sides(plain("size", given["size"], "b", self._metal), body)

    def _shape_of(self, size: Any) -> Shape:
        given = self._given
        if not isinstance(size, Specimen):
            return Shape(given["body"], _with_equal_sides(size, given["body"]))
        thickness = _known("passivation", self._number("passivation"))
        return cut.Cut.of(size, given, thickness, self._metal)

    def _layout(self, geometry: Mapping[str, Any]) -> Layout:
        given = self._given
        grain_size = None if given["grain_size"] is None else self._number("grain_size")
        return Layout(
            self._shape_of(geometry["size"]),
            geometry["slip_degrees"],
            geometry["plane_spacing"],
            _known("grain_size", grain_size),
            one_of("grain_shape", given["grain_shape"], GRAIN_SHAPES),
            geometry["grain_degrees"],
        )

    def _counts(self, layout: Layout, members: int) -> tuple[int, int, int]:
        """Return the numbers of sources, obstacles and dislocations."""
        shape = layout.shape
        area = shape.area * shape.share_allowed(directions_of(layout.slip_degrees))

        def count(name: str, multiple: int = 1) -> int:
            expected = _known(name, self._number(name)) * area
            require_memory(_BYTES_PER_SITE * expected * members, "This crystal", expected, "sites")
            return multiple * int(nearest_whole(expected / multiple))

        counts = count("source_density"), count("obstacle_density"), count("dislocation_density", 2)
        if not (counts[SOURCES] or counts[DISLOCATIONS]):
            region = getattr(shape, "region", None)
            width, height = shape.sides if region is None else region[1] - region[0]
            what = "crystal" if region is None else "source_region"
            raise ValueError(
                f"A {what} of {width:.4g} b by {height:.4g} b has no source and no "
                'dislocation at these densities. A plain size is in b, unlike "2 µm".'
            )
        return counts

    def _room(self, layout: Layout) -> float:
        """Return half the width of a usual dipole, which must fit to each side of a source."""
        if not layout.has_ends:
            return 0.0
        strength = plain("source_strength", self._given["first_strength"], "D", self._metal)
        first = _known("source_strength", positive("source_strength", strength))
        now = values_of(self._number("source_strength"))
        if not is_traced(now) and first > _MOST_WIDENING * now:
            warn_user(
                "The sources were placed for a much higher source_strength, so the dipoles of "
                "this one may not fit their planes. Build the weakest crystal first, and replace "
                "from that."
            )
        return (1 + _known("line_tension", hardening.pull_of_tension(self._given))) / (2 * first)

    def parts(self, numbers: Any) -> Parts:
        """Build the members with these numbers: one, or an array of them."""
        given, metal, geometry = self._given, self._metal, self._geometry()
        values = {name: _known(name, value) for name, value in geometry.items()}
        layout = self._layout(values)
        check_plain_number("boundary_strength", given["boundary_strength"], "D", metal)
        strength = plain("boundary_strength", given["boundary_strength"], "D", metal)
        is_set = given["boundary_absorbs"] or is_traced(strength) or np.any(strength != math.inf)
        layout.check(given["medium"], is_set)
        seed = whole_number("seed", given["seed"], least=0, most=2**32 - 1)
        counts, room = self._counts(layout, np.size(numbers)), self._room(layout)

        def draw(values: Mapping[str, Any]) -> Sites:
            layout = self._layout(values)
            each = [sites_of_member(layout, counts, room, (seed, k)) for k in np.ravel(numbers)]
            return Sites(*map(padded, zip(*each, strict=True))) if np.ndim(numbers) else each[0]

        sites = with_derivatives(draw, geometry, values)
        layout.warn_of_other_grain_size(metal)
        shape = self._layout(geometry).shape
        system = self._system(sites, shape)
        mechanisms = self._mechanisms(sites, system)
        if found := boundaries_of(shape, sites.segments, strength, given["boundary_absorbs"]):
            mechanisms.append(found)
        mechanisms += hardening.mechanisms_of(given, system, seed, numbers)
        members, dtype = system.positions.shape[:-2], system.positions.dtype
        return Parts(
            system._with(_origin={"seed": seed, **(system._origin or {})}),
            tuple(bound(each, members, dtype) for each in mechanisms),
        )

    def _system(self, sites: Sites, shape: Shape) -> System:
        numbers = np.arange(sites.dislocations.shape[-2])
        characters = self._characters(numbers // 2)
        burgers, along = slip_vectors(sites.dislocation_degrees, characters)
        return System(
            sites.dislocations,
            burgers * ((-1.0) ** numbers).reshape((1,) * (burgers.ndim - 2) + (-1, 1)),
            shape.cell,
            self._number("core"),
            medium=self._given["medium"],
            material=self._metal,
            glide=None if characters is None else along,
        )

    def _characters(self, turns: np.ndarray) -> Any:
        """Return the characters of sites that the slip systems get in turn; None for edges."""
        systems = len(_angles("slip_degrees", self._given["slip_degrees"]))
        characters = characters_of(self._given["character_degrees"], systems)
        return None if characters is None else characters[turns % systems]

    def _mechanisms(self, sites: Sites, system: System) -> list[Mechanism]:
        given, degrees = self._given, sites.source_degrees
        sources = self._strengths("source", sites.source_chances)
        obstacles = self._strengths("obstacle", sites.obstacle_chances)
        if not isinstance(given["point_obstacles"], bool | np.bool_):
            raise TypeError(
                f"point_obstacles must be True or False, not {given['point_obstacles']!r:.60}."
            )
        found: list[Mechanism] = []
        if sources.size:
            options: Any = {"slip_degrees": degrees, "own_dipole": given["own_dipole"]}
            characters = self._characters(np.arange(degrees.shape[-1]))
            if characters is not None:
                characters = numpy_for(characters).broadcast_to(characters, degrees.shape)
                options["character_degrees"] = characters
            if given["medium"] is not None or characters is not None:
                pull = _pull_of_dipoles(system, *slip_vectors(degrees, characters))
                options["width"] = (pull + hardening.pull_of_tension(given)) / sources
            elif hardening.tension_factor(given) is not None:
                options["width"] = (1 + hardening.pull_of_tension(given)) / sources
            found.append(
                Sources(sites.sources, sources, self._number("nucleation_time"), **options)
            )
        if obstacles.size:
            are_points = given["point_obstacles"] or given["temperature"] is not None
            kind = PointObstacles if are_points else Obstacles
            found.append(kind(sites.obstacles, obstacles))
        if given["annihilation"] is not None:
            found.append(Annihilation(self._number("annihilation")))
        return found


def _sides(size: Any, body: str) -> Any:
    """Return (width, height)."""
    if np.shape(real_array("size", size)) not in ((), (2,)):
        raise ValueError(f"size must be a side or (width, height), but is {size!r:.60}.")
    sides = positive("size", size, per_member=True)
    sides = numpy_for(sides).broadcast_to(sides, (2,)).astype(float)
    if body == "disk" and without_last_bits(np.divide(*_known("size", sides))) != 1:
        raise ValueError("The size of a disk is one number, its diameter.")
    return sides


def _with_equal_sides(sides: Any, body: str) -> Any:
    return sides[np.array([0, 0])] if body == "disk" else sides


def _angles(name: str, given: Any) -> Any:
    degrees = numpy_for(given).atleast_1d(real_array(name, given))
    if degrees.ndim > 1 or degrees.size == 0 or not np.isfinite(_known(name, degrees)).all():
        raise ValueError(f"{name} must be a list of one or more finite angles.")
    return degrees.astype(float)


def _pull_of_dipoles(system: System, burgers: Any, along: Any) -> Any:
    """Return the force between two dislocations on each plane, times their distance."""

    def of_member(system: System, burgers: jax.Array, along: jax.Array) -> jax.Array:
        (x, y), b = along.T, list(burgers.T)
        kernel = kernels_of(system)._infinite(jnp.asarray(1e-6, x.dtype), False)
        return kernel(y)(x).between(b, b) - kernel(math.e * y)(math.e * x).between(b, b)

    pull = jax.jit(of_member if system.members is None else jax.vmap(of_member))
    found = pull(system, burgers, along)
    return numpy_for(found).asarray(found)
