"""`Crystal`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxdd.api.crystal.boundaries import boundaries_of
from jaxdd.api.crystal.planes import BoundedPlanes, EndlessPlanes, Points, directions_of
from jaxdd.api.crystal.specimen import BODIES, GRAIN_SHAPES, Grains, Specimen, grain_counts
from jaxdd.api.crystal.strengths import DISTRIBUTIONS, Strengths
from jaxdd.base.checks import one_of, positive, real_array, whole_number
from jaxdd.base.memory import require_memory
from jaxdd.base.parts import bound
from jaxdd.base.plausibility import NUCLEATION_TIME
from jaxdd.base.quantities import check_plain_number, physical, plain
from jaxdd.base.rounding import nearest_whole, ties_as_in_release_0_2, without_last_bits
from jaxdd.base.trees import Frozen
from jaxdd.base.types import Index, Numbers, Quantities, Quantity
from jaxdd.base.warning import warn_user
from jaxdd.elasticity.material import Material, material_of
from jaxdd.elasticity.media.medium import Medium
from jaxdd.io.netcdf.run_folder import is_of_release_0_2
from jaxdd.io.reading import padded
from jaxdd.mechanisms.annihilation import Annihilation
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.mechanisms.obstacles import Obstacles
from jaxdd.mechanisms.sources import Sources
from jaxdd.model.system import System, pick_members

_BYTES_PER_SITE = 400
_SOURCES, _OBSTACLES, _DISLOCATIONS, _GRAINS = range(4)  # streams of random numbers
_MOST_GRAINS = 10_000
_GRAIN_SIZE_TOLERANCE = 0.01  # relative; a larger change is reported


class Crystal(Frozen):
    """A crystal or a polycrystal with sources, obstacles and annihilation, for `deform`.

    Each number is a quantity such as "50 MPa", or plain: a length in b, a density per b², a stress
    in D, a time in B/D.

    Args:
        material: a `Material`, or the name of a metal.
        size: the side of the cell, or (width, height); of a disk, its diameter.
        body: "bulk", which is doubly periodic; a free "film"; a "coating" on an elastic substrate
            that no dislocation enters; or a "disk".
        slip_degrees: the angle of each slip system from the x axis. They share the sources equally.
            `Tension` needs oblique ones, such as (30, 150).
        plane_spacing: the distance between the slip planes of a system. In a bulk single crystal,
            angles and spacings are adjusted by up to half a plane across the cell, so that the
            planes join up.
        grain_size: the side of square grains, or the root of the mean area of others. It is rounded
            so that a whole number fill the cell, with a warning if that changes it by over 1%.
            Without it, there is one crystal.
        grain_shape: "square", or "voronoi" around random points.
        grain_degrees: by which the slip systems of each grain are turned; by default at random. A
            list is repeated. Square grains count along x first, from the lowest row.
        boundary_strength: the stress at which a dislocation gets through a grain boundary.
        boundary_absorbs: it then vanishes there, in place of passing.
        medium: such as `Anisotropic`, for a bulk single crystal.
        source_density: the number of sources per area.
        source_strength: the mean stress at which they fire.
        source_spread: the standard deviation of that stress.
        nucleation_time: for which a source's stress must stay above its strength.
        own_dipole: what a source's last dipole does to it: "holds", "reverses" or "ignored"; see
            `Sources`.
        obstacle_density: the number of obstacles per area. They lie on planes that have a source or
            a dislocation.
        obstacle_strength: the mean stress up to which they hold.
        obstacle_spread: the standard deviation of that stress.
        distribution: of the strengths: "normal" (cut at 3 deviations), "lognormal" or "uniform".
        dislocation_density: per area at the start, at random places on the planes, with no net
            sign.
        annihilation: the distance at which opposite dislocations vanish; None for never.
        core: the core width.
        seed: a member depends on this and on its index alone.
        members: make an ensemble of so many. `crystal[i]` is one of them.

    Attributes:
        system: the dislocations at the start, with the material.
        mechanisms: the `Sources`, `Obstacles`, `Annihilation` and `GrainBoundaries` that it has.

    Examples:
        >>> crystal = dd.Crystal("aluminium", "0.4 µm")
        >>> run = dd.deform(crystal, dd.Shear("2000 /s", to_strain=0.004))
        >>> print(run.status, run.reactions.nucleated.any())
        reached the strain True
    """

    system: System
    mechanisms: tuple[Mechanism, ...]
    _leaves = ("system", "mechanisms")

    def __init__(
        self,
        material: Material | str,
        size: Quantities,
        *,
        body: str = "bulk",
        slip_degrees: Sequence[float] = (0.0,),
        plane_spacing: Quantity = 100.0,
        grain_size: Quantity | None = None,
        grain_shape: str = "square",
        grain_degrees: Numbers | None = None,
        boundary_strength: Quantity = math.inf,
        boundary_absorbs: bool = False,
        medium: Medium | None = None,
        source_density: Quantity = "50 /µm²",
        source_strength: Quantity = "50 MPa",
        source_spread: Quantity = "10 MPa",
        nucleation_time: Quantity = "10 ns",
        own_dipole: str = "holds",
        obstacle_density: Quantity = "100 /µm²",
        obstacle_strength: Quantity = "150 MPa",
        obstacle_spread: Quantity = 0.0,
        distribution: str = "normal",
        dislocation_density: Quantity = 0.0,
        annihilation: Quantity | None = 6.0,
        core: Quantity = 1.0,
        seed: int = 0,
        members: int | None = None,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name != "self"}
        metal = material_of(material)

        def number(name: str, value: Any, label: str, or_zero: bool = False) -> float:
            found = positive(name, plain(name, value, label, metal), or_zero=or_zero)
            if name != "core":  # which may be made to vanish
                kind = NUCLEATION_TIME if name == "nucleation_time" else None
                check_plain_number(name, value, label, metal, kind)
            return found

        def strengths(kind: str, mean: Any, spread: Any) -> Strengths:
            mean = number(f"{kind}_strength", mean, "D")
            spread = number(f"{kind}_spread", spread, "D", or_zero=True)
            return Strengths(
                kind, one_of("distribution", distribution, DISTRIBUTIONS), mean, spread
            )

        def count(name: str, density: Any, multiple: int = 1) -> int:
            expected = number(name, density, "1/b^2", or_zero=True) * specimen.area
            require_memory(
                _BYTES_PER_SITE * expected * len(indices), "This crystal", expected, "sites"
            )
            return multiple * int(nearest_whole(expected / multiple))

        sides = _sides(plain("size", size, "b", metal), one_of("body", body, BODIES))
        specimen, spacing = Specimen(body, sides), number("plane_spacing", plane_spacing, "b")
        layout = _Layout(
            specimen,
            _angles("slip_degrees", slip_degrees),
            spacing,
            None if grain_size is None else number("grain_size", grain_size, "b"),
            one_of("grain_shape", grain_shape, GRAIN_SHAPES),
            None if grain_degrees is None else _angles("grain_degrees", grain_degrees),
        )
        check_plain_number("boundary_strength", boundary_strength, "D", metal)
        boundary_strength = plain("boundary_strength", boundary_strength, "D", metal)
        layout.check(medium, boundary_absorbs or np.any(boundary_strength != math.inf))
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
        drawn = [_member(layout, counts, laws, (seed, index)) for index in indices]
        sites = drawn[0] if members is None else _Sites(*map(padded, zip(*drawn, strict=True)))

        layout.warn_of_other_grain_size(metal)
        signs = (-1.0) ** np.arange(counts[_DISLOCATIONS])[:, None]
        burgers, core = directions_of(sites.dislocation_degrees) * signs, number("core", core, "b")
        system = System(
            sites.dislocations, burgers, specimen.cell, core, medium=medium, material=metal
        )
        mechanisms: list[Mechanism] = []
        if counts[_SOURCES]:
            time = number("nucleation_time", nucleation_time, "B/D")
            options: Any = {"slip_degrees": sites.source_degrees, "own_dipole": own_dipole}
            if medium is not None:
                options["width"] = (
                    _pull_of_dipoles(system, sites.source_degrees) / sites.source_strengths
                )
            mechanisms.append(Sources(sites.sources, sites.source_strengths, time, **options))
        if counts[_OBSTACLES]:
            mechanisms.append(Obstacles(sites.obstacles, sites.obstacle_strengths))
        if annihilation is not None:
            mechanisms.append(Annihilation(number("annihilation", annihilation, "b")))
        if boundaries := boundaries_of(
            specimen, sites.segments, boundary_strength, boundary_absorbs
        ):
            mechanisms.append(boundaries)
        shape, dtype = system.positions.shape[:-2], system.positions.dtype
        vars(self).update(
            system=system._with(_origin={"seed": seed, **(system._origin or {})}),
            mechanisms=tuple(bound(each, shape, dtype) for each in mechanisms),
            _arguments=arguments,
        )

    def __getitem__(self, index: Index) -> Self:
        mechanisms = pick_members(self.mechanisms, self.system.members, index)
        return self._of(system=self.system[index], mechanisms=mechanisms)

    def __repr__(self) -> str:
        return f"Crystal({', '.join(map(repr, (self.system, *self.mechanisms)))})"


def as_begun_in(start: Any, folder: Any) -> Any:
    """Return the start for a run in a folder: a crystal as release 0.2 built it, if that began it.

    That release let rounding decide a count of sites, planes or grains that lay halfway between two
    whole numbers. The members that are left must be of the same crystal as those that are done.
    """
    arguments = vars(start).get("_arguments") if isinstance(start, Crystal) else None
    if arguments is None or folder is None or not is_of_release_0_2(Path(folder)):
        return start
    with ties_as_in_release_0_2():
        earlier = Crystal(**arguments)
    now, then = (jax.tree.leaves(each) for each in (start, earlier))
    if len(now) == len(then) and all(map(np.array_equal, now, then)):
        return start
    warn_user(
        f"Release 0.2 began the run in {folder}, and rounded a count in this crystal the other "
        "way. The run goes on with that release's crystal; read its sites from the result."
    )
    return earlier


def _sides(size: Any, body: str) -> np.ndarray:
    if np.shape(real_array("size", size)) not in ((), (2,)):
        raise ValueError(f"size must be a side or (width, height), but is {size!r:.60}.")
    sides = np.broadcast_to(positive("size", size, per_member=True), (2,)).astype(float)
    if body != "disk":
        return sides
    if without_last_bits(sides[0] / sides[1]) != 1:
        raise ValueError("The size of a disk is one number, its diameter.")
    return sides[[0, 0]]


def _angles(name: str, given: Any) -> np.ndarray:
    degrees = np.atleast_1d(real_array(name, given))
    if degrees.ndim > 1 or degrees.size == 0 or not np.isfinite(degrees).all():
        raise ValueError(f"{name} must be a list of one or more finite angles.")
    return degrees.astype(float)


class _Layout(NamedTuple):
    specimen: Specimen
    slip_degrees: np.ndarray
    spacing: float
    grain_size: float | None
    grain_shape: str
    grain_degrees: np.ndarray | None

    def check(self, medium: Any, has_boundary_options: Any) -> None:
        hint = 'A plain size is in b; a physical one is written as "2 µm".'
        for name, size in ("size", self.specimen.sides.min()), ("grain_size", self.grain_size):
            if size is not None and without_last_bits(self.spacing / size) > 1:
                raise ValueError(
                    f"The plane_spacing of {self.spacing:.4g} b is more than the {name} of "
                    f"{size:.4g} b. {hint}"
                )
        if self.grain_size is None:
            if (
                has_boundary_options
                or self.grain_shape != "square"
                or self.grain_degrees is not None
            ):
                raise ValueError("The options of grains and their boundaries need a grain_size.")
        elif medium is not None:
            raise ValueError(
                "A crystal with grains cannot have a medium: that would have one orientation, "
                "while each grain has its own."
            )
        elif without_last_bits(self.specimen.sides.prod() / self.grain_size**2) > _MOST_GRAINS:
            raise ValueError(f"This crystal would have over {_MOST_GRAINS:,} grains. {hint}")

    def warn_of_other_grain_size(self, material: Material) -> None:
        if self.grain_size is None:
            return
        sides = self.specimen.sides
        counts = grain_counts(self.specimen, self.grain_size, self.grain_shape)
        sizes = sides / counts if self.grain_shape == "square" else np.sqrt(sides.prod() / counts)
        if np.abs(without_last_bits(sizes / self.grain_size - 1)).max() > _GRAIN_SIZE_TOLERANCE:
            factor, unit = physical("b", material)
            built = " × ".join(f"{factor * size:.3g}" for size in sizes)
            warn_user(
                f"A whole number of grains must fill the crystal, so it has "
                f"{' × '.join(map(str, counts))} grains of {built} {unit}, in place of the "
                f"grain_size of {factor * self.grain_size:.3g} {unit}."
            )

    def planes(self, random: np.random.Generator) -> tuple[EndlessPlanes | BoundedPlanes, Grains]:
        specimen, grains = self.specimen, Grains.single()
        if self.grain_size is not None:
            grains = Grains.drawn(random, specimen, self.grain_size, *self[-2:])
        elif specimen.body == "bulk":
            return EndlessPlanes.joined_up(specimen.sides, self.slip_degrees, self.spacing), grains
        return BoundedPlanes(specimen, grains, self.slip_degrees, self.spacing), grains


class _Sites(NamedTuple):
    sources: np.ndarray
    source_degrees: np.ndarray
    source_strengths: np.ndarray
    obstacles: np.ndarray
    obstacle_strengths: np.ndarray
    dislocations: np.ndarray
    dislocation_degrees: np.ndarray
    segments: np.ndarray


def _member(
    layout: _Layout, counts: Sequence[int], laws: Sequence[Strengths], seed: tuple[int, int]
) -> _Sites:
    """Draw the sites and the dislocations of one member.

    Each kind has its own random stream, so that more obstacles leave the sources as they are.
    """
    random = [np.random.default_rng([*seed, kind]) for kind in range(_GRAINS + 1)]
    (planes, grains), systems = layout.planes(random[_GRAINS]), len(layout.slip_degrees)
    half_width = 0.5 / laws[_SOURCES].mean
    sources = planes.scattered(random[_SOURCES], np.arange(counts[_SOURCES]) % systems, half_width)
    of_dislocations = np.arange(counts[_DISLOCATIONS]) // 2 % systems
    dislocations = planes.scattered(random[_DISLOCATIONS], of_dislocations, 1.0)
    active = Points(*map(np.concatenate, zip(sources, dislocations, strict=True)))
    chosen = random[_OBSTACLES].integers(len(active.degrees), size=counts[_OBSTACLES])
    obstacles = planes.beside(random[_OBSTACLES], Points(*(column[chosen] for column in active)))

    def in_cell(points: np.ndarray) -> np.ndarray:
        return layout.specimen.wrapped(points) + layout.specimen.corner

    return _Sites(
        in_cell(sources.positions),
        sources.degrees,
        laws[_SOURCES].drawn(random[_SOURCES], counts[_SOURCES]),
        in_cell(obstacles),
        laws[_OBSTACLES].drawn(random[_OBSTACLES], len(obstacles)),
        in_cell(dislocations.positions),
        dislocations.degrees,
        grains.segments + layout.specimen.corner,
    )


def _pull_of_dipoles(system: System, degrees: np.ndarray) -> np.ndarray:
    """Return the force between two dislocations on each plane, times their distance."""

    def of_member(medium: Medium, along: jax.Array) -> jax.Array:
        def energy(distance: float) -> jax.Array:
            xx, xy, yy = medium.pair_energy(distance * x, distance * y, jnp.asarray(1e-6, x.dtype))
            return x * x * xx + 2 * x * y * xy + y * y * yy

        x, y = along.T
        return energy(1.0) - energy(math.e)

    pull = jax.jit(of_member if system.members is None else jax.vmap(of_member))
    return np.asarray(pull(system.medium, directions_of(degrees)))
