"""Random crystals with sources and obstacles on discrete slip planes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jaxdd.base.checks import one_of, positive, real_array, whole_number
from jaxdd.base.memory import require_memory
from jaxdd.base.parts import bound
from jaxdd.base.quantities import plain
from jaxdd.base.trees import Frozen
from jaxdd.elasticity.cells import PeriodicXY
from jaxdd.elasticity.material import Material, material_of
from jaxdd.elasticity.system import System, pick_members
from jaxdd.mechanisms.annihilation import Annihilation
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.obstacles import Obstacles
from jaxdd.mechanisms.sources import Sources

DISTRIBUTIONS = ("normal", "lognormal", "uniform")
_CUT = 3  # standard deviations, at which the normal distribution ends
_BYTES_PER_SITE = 400
_SOURCES, _OBSTACLES, _DISLOCATIONS = range(3)  # streams of random numbers


class Crystal(Frozen):
    """A doubly periodic crystal with sources, obstacles and annihilation, for `deform`.

    Each number is a quantity such as "50 MPa", or plain, in the units b, D and B.

    Args:
        material: a `Material`, or the name of a metal.
        size: the side of the cell, or (width, height).
        slip_degrees: the angle of each slip system from the x axis. They share the sources equally.
        plane_spacing: between the slip planes of a system. Angles and spacings are adjusted, by up
            to half a plane across the cell, so that the planes join up across its borders.
        source_density, source_strength, source_spread: their number per area, and the mean and the
            standard deviation of their strengths.
        nucleation_time, own_dipole: the `time` and the `own_dipole` of `Sources`.
        obstacle_density, obstacle_strength, obstacle_spread: likewise. Obstacles lie on planes that
            have a source or a dislocation.
        distribution: of the strengths: "normal" (cut at 3 deviations), "lognormal" or "uniform".
        dislocation_density: at the start, at random places on the planes, with no net sign.
        annihilation: its distance; None for none.
        core: the core width.
        seed: a member depends on this and on its index alone.
        members: make an ensemble of so many.

    Attributes:
        system: the dislocations at the start, with the material.
        mechanisms: the `Sources`, the `Obstacles` and the `Annihilation`, as far as there are any.
    """

    system: System
    mechanisms: tuple[Mechanism, ...]
    _leaves = ("system", "mechanisms")

    def __init__(
        self,
        material: Material | str,
        size: Any,
        *,
        slip_degrees: Sequence[float] = (0.0,),
        plane_spacing: Any = 100.0,
        source_density: Any = "50 /µm²",
        source_strength: Any = "50 MPa",
        source_spread: Any = "10 MPa",
        nucleation_time: Any = "10 ns",
        own_dipole: str = "holds",
        obstacle_density: Any = "100 /µm²",
        obstacle_strength: Any = "150 MPa",
        obstacle_spread: Any = 0.0,
        distribution: str = "normal",
        dislocation_density: Any = 0.0,
        annihilation: Any = 6.0,
        core: Any = 1.0,
        seed: int = 0,
        members: int | None = None,
    ) -> None:
        metal = material_of(material)

        def number(name: str, value: Any, label: str, or_zero: bool = False) -> float:
            return positive(name, plain(name, value, label, metal), or_zero=or_zero)

        def strengths(kind: str, mean: Any, spread: Any) -> _Strengths:
            mean = number(f"{kind}_strength", mean, "D")
            spread = number(f"{kind}_spread", spread, "D", or_zero=True)
            return _Strengths(
                kind, one_of("distribution", distribution, DISTRIBUTIONS), mean, spread
            )

        def count(name: str, density: Any, multiple: int = 1) -> int:
            expected = number(name, density, "1/b^2", or_zero=True) * sides.prod()
            require_memory(
                _BYTES_PER_SITE * expected * len(indices), "This crystal", expected, "sites"
            )
            return multiple * round(expected / multiple)

        sides = _sides(plain("size", size, "b", metal))
        planes = _Planes.joined_up(sides, slip_degrees, number("plane_spacing", plane_spacing, "b"))
        seed = whole_number("seed", seed, least=0, most=2**32 - 1)
        indices = range(1 if members is None else whole_number("members", members, least=1))
        counts = (
            count("source_density", source_density),
            count("obstacle_density", obstacle_density),
            count("dislocation_density", dislocation_density, multiple=2),
        )
        if not (counts[_SOURCES] or counts[_DISLOCATIONS]):
            raise ValueError(
                f"A crystal of {sides[0]:.4g} b by {sides[1]:.4g} b has no source and no "
                'dislocation at these densities. A plain size is in b, unlike "2 µm".'
            )
        laws = (
            strengths("source", source_strength, source_spread),
            strengths("obstacle", obstacle_strength, obstacle_spread),
        )
        drawn = [_member(planes, counts, laws, (seed, index)) for index in indices]
        sites = drawn[0] if members is None else _Sites(*map(np.stack, zip(*drawn, strict=True)))

        systems = np.arange(counts[_DISLOCATIONS]) // 2 % len(planes.degrees)
        burgers = planes.directions[systems] * (-1.0) ** np.arange(len(systems))[:, None]
        cell, core = PeriodicXY(*sides), number("core", core, "b")
        system = System(sites.dislocations, burgers, cell, core, material=metal)
        mechanisms: list[Mechanism] = []
        if counts[_SOURCES]:
            time = number("nucleation_time", nucleation_time, "B/D")
            options: Any = {"slip_degrees": np.resize(planes.degrees, counts[_SOURCES])}
            options["own_dipole"] = own_dipole
            mechanisms.append(Sources(sites.sources, sites.source_strengths, time, **options))
        if counts[_OBSTACLES]:
            mechanisms.append(Obstacles(sites.obstacles, sites.obstacle_strengths))
        if annihilation is not None:
            mechanisms.append(Annihilation(number("annihilation", annihilation, "b")))
        shape, dtype = system.positions.shape[:-2], system.positions.dtype
        vars(self).update(
            system=system._with(_origin={"seed": seed, **(system._origin or {})}),
            mechanisms=tuple(bound(each, shape, dtype) for each in mechanisms),
        )

    def __getitem__(self, index: Any) -> Self:
        picked = pick_members(self.mechanisms, self.system.members, index)
        return self._of(system=self.system[index], mechanisms=picked)

    def __repr__(self) -> str:
        return f"Crystal({', '.join(map(repr, (self.system, *self.mechanisms)))})"


def _sides(size: Any) -> np.ndarray:
    if np.shape(real_array("size", size)) not in ((), (2,)):
        raise ValueError(f"size must be a side or (width, height), but is {size!r:.60}.")
    return np.broadcast_to(positive("size", size, per_member=True), (2,)).astype(float)


class _Planes(NamedTuple):
    """Of each slip system."""

    sides: np.ndarray
    degrees: np.ndarray
    spacing: np.ndarray

    @classmethod
    def joined_up(cls, sides: np.ndarray, slip_degrees: Any, spacing: float) -> "_Planes":
        degrees = np.atleast_1d(real_array("slip_degrees", slip_degrees))
        if degrees.ndim > 1 or degrees.size == 0 or not np.isfinite(degrees).all():
            raise ValueError("slip_degrees must be a list of one or more finite angles.")
        if spacing > sides.min():
            raise ValueError(
                f"The plane_spacing of {spacing:.4g} b is more than the size of {sides.min():.4g} "
                'b. A plain size is in b; a physical one is written as "2 µm".'
            )
        # A whole number of planes must cross each side of the cell.
        normals = np.stack([np.sin(np.deg2rad(degrees)), np.cos(np.deg2rad(degrees))], axis=1)
        per_length = np.round(normals * sides / spacing) / sides
        return cls(sides, np.rad2deg(np.arctan2(*per_length.T)), 1 / np.hypot(*per_length.T))

    @property
    def directions(self) -> np.ndarray:
        angle = np.deg2rad(self.degrees)
        directions = np.stack([np.cos(angle), np.sin(angle)], axis=1)
        return np.where(np.abs(directions) < 1e-15, 0, directions)

    def scattered(self, random: np.random.Generator, systems: np.ndarray) -> np.ndarray:
        """A point for each entry, on a random plane of that slip system."""
        points, along = random.random((len(systems), 2)) * self.sides, self.directions[systems]
        normal, spacing = along[:, ::-1] * [-1, 1], self.spacing[systems, None]
        plane = np.floor(np.sum(points * normal, axis=1, keepdims=True) / spacing) + 0.5
        return along * np.sum(points * along, axis=1, keepdims=True) + normal * spacing * plane

    def beside(self, random: np.random.Generator, points: np.ndarray, systems: Any) -> np.ndarray:
        """Anywhere on the plane of each point, within one crossing of the cell."""
        along = self.directions[systems]
        crossing = 1 / np.max(np.abs(along) / self.sides, axis=1, keepdims=True)
        return points + along * crossing * (random.random((len(points), 1)) - 0.5)


class _Strengths(NamedTuple):
    kind: str
    distribution: str
    mean: float
    spread: float

    def drawn(self, random: np.random.Generator, count: int) -> np.ndarray:
        from scipy.special import ndtr, ndtri

        chance, ratio = random.random(count), self.spread / self.mean
        if self.distribution == "lognormal":
            variance = math.log1p(ratio**2)
            return self.mean * np.exp(math.sqrt(variance) * ndtri(chance) - variance / 2)
        reach = _CUT if self.distribution == "normal" else math.sqrt(3)
        if count and reach * ratio >= 1:
            raise ValueError(
                f"With a {self.kind}_spread of {ratio:.0%} of the {self.kind}_strength, some would "
                'have no strength; lower it, or choose the distribution "lognormal".'
            )
        if self.distribution == "uniform":
            return self.mean + self.spread * reach * (2 * chance - 1)
        return self.mean + self.spread * ndtri(ndtr(-_CUT) + chance * (1 - 2 * ndtr(-_CUT)))


class _Sites(NamedTuple):
    sources: np.ndarray
    source_strengths: np.ndarray
    obstacles: np.ndarray
    obstacle_strengths: np.ndarray
    dislocations: np.ndarray


def _member(
    planes: _Planes, counts: Sequence[int], laws: Sequence[_Strengths], seed: tuple[int, int]
) -> _Sites:
    """Each kind has its own stream, so that more obstacles leave the sources as they are."""
    random = [np.random.default_rng([*seed, kind]) for kind in range(len(counts))]
    of_sources = np.arange(counts[_SOURCES]) % len(planes.degrees)
    of_dislocations = np.arange(counts[_DISLOCATIONS]) // 2 % len(planes.degrees)
    sources = planes.scattered(random[_SOURCES], of_sources)
    dislocations = planes.scattered(random[_DISLOCATIONS], of_dislocations)
    active, systems = (
        np.concatenate([sources, dislocations]),
        np.append(of_sources, of_dislocations),
    )
    chosen = random[_OBSTACLES].integers(len(active), size=counts[_OBSTACLES])
    obstacles = planes.beside(random[_OBSTACLES], active[chosen], systems[chosen])
    return _Sites(
        sources % planes.sides,
        laws[_SOURCES].drawn(random[_SOURCES], len(sources)),
        obstacles % planes.sides,
        laws[_OBSTACLES].drawn(random[_OBSTACLES], len(obstacles)),
        dislocations % planes.sides,
    )
