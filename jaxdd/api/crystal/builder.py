"""`Crystal`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self, cast

import jax
import numpy as np

from jaxdd.api.crystal.recipe import Recipe
from jaxdd.api.crystal.stacking import Parts, members_of, stacked
from jaxdd.base.checks import one_of
from jaxdd.base.rounding import ties_as_in_release_0_2
from jaxdd.base.trees import Frozen, is_traced
from jaxdd.base.types import Index, Numbers, Quantities
from jaxdd.base.warning import warn_user
from jaxdd.elasticity.cells.specimen.cell import Specimen
from jaxdd.elasticity.material import Material
from jaxdd.elasticity.media.medium import Medium
from jaxdd.io.netcdf.run_folder import is_of_release_0_2
from jaxdd.mechanisms.junctions.mechanism import Junctions
from jaxdd.mechanisms.mechanism import Mechanism
from jaxdd.model.system import System, pick_members


class Crystal(Frozen):
    """A crystal or a polycrystal with sources, obstacles and annihilation, for `deform`.

    Each number is a quantity such as "50 MPa", or plain: a length in b, a density per b², a stress
    in D, a time in B/D. With `members`, it may also be a list with one for each member; for `size`
    and the angles, a row for each. Derivatives reach all but the densities and the `grain_size`.

    Args:
        material: a `Material`, or the name of a metal.
        size: the side of the cell, or (width, height); of a disk, its diameter. Or a `Specimen`
            of any shape, or with `members` a list of those.
        body: "bulk", which is doubly periodic; a free "film"; a "coating" on an elastic substrate
            that no dislocation enters; or a "disk".
        slip_degrees: the angle of each slip system from the x axis. They share the sources equally.
            `Tension` needs oblique ones, such as (30, 150).
        character_degrees: the angle between line and Burgers vector, for all slip systems or for
            each: 0 for screws, which `AntiplaneShear` drives, and 90 for edges. With it, Burgers
            vectors have three components.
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
        medium: such as `Anisotropic`, for a single crystal in the bulk or in a `Specimen`.
        source_region: in a `Specimen`, the lower left and the upper right corner of a rectangle
            that has all sources, obstacles and first dislocations.
        planes_avoid: the names of faces, such as the gripped ones. No plane that meets them has a
            source or a dislocation.
        passivated: the names of faces that have an elastic layer, which no dislocation enters.
        passivation: the thickness of that layer, which is part of the specimen.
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
        point_obstacles: make them `PointObstacles`, with which error control is faster.
        distribution: of the strengths: "normal" (cut at 3 deviations), "lognormal" or "uniform".
        dislocation_density: per area at the start, at random places on the planes, with no net
            sign.
        annihilation: the distance at which opposite dislocations vanish; None for never.
        junctions: True, or a `Junctions` with other constants, for forest hardening.
        line_tension: the factor of `LineTension`; by default 0.3 with junctions, and else none.
        temperature: in kelvin. With one, obstacles are points, and they and the boundaries are
            passed by `ThermalActivation`.
        activation_energy: of that passage, in eV; by default 1.
        core: the core width.
        seed: a member depends on this and on its index alone.
        members: make an ensemble of so many. `crystal[i]` is one of them.

    Attributes:
        system: the dislocations at the start, with the material.
        mechanisms: those that it has, beginning with its `Sources`, `Obstacles` and `Annihilation`.

    Examples:
        >>> crystal = dd.Crystal("aluminium", "0.4 µm")
        >>> run = dd.deform(crystal, dd.Shear("2000 /s", to_strain=0.004))
        >>> print(run.status, run.reactions.nucleated.any())
        reached the strain True
    """

    system: System
    mechanisms: tuple[Mechanism, ...]
    _leaves = ("system", "mechanisms")
    _recipe: Recipe | None = None  # not part of the pytree

    def __init__(
        self,
        material: Material | str,
        size: Quantities | Specimen | Sequence[Specimen],
        *,
        body: str = "bulk",
        slip_degrees: Numbers = (0.0,),
        character_degrees: Numbers | None = None,
        plane_spacing: Quantities = 100.0,
        grain_size: Quantities | None = None,
        grain_shape: str = "square",
        grain_degrees: Numbers | None = None,
        boundary_strength: Quantities = math.inf,
        boundary_absorbs: bool = False,
        medium: Medium | None = None,
        source_region: Quantities | None = None,
        planes_avoid: str | Sequence[str] = (),
        passivated: str | Sequence[str] = (),
        passivation: Quantities = 100.0,
        source_density: Quantities = "50 /µm²",
        source_strength: Quantities = "50 MPa",
        source_spread: Quantities = "10 MPa",
        nucleation_time: Quantities = "10 ns",
        own_dipole: str = "holds",
        obstacle_density: Quantities = "100 /µm²",
        obstacle_strength: Quantities = "150 MPa",
        obstacle_spread: Quantities = 0.0,
        point_obstacles: bool = False,
        distribution: str = "normal",
        dislocation_density: Quantities = 0.0,
        annihilation: Quantities | None = 6.0,
        junctions: bool | Junctions = False,
        line_tension: Numbers | None = None,
        temperature: Quantities | None = None,
        activation_energy: Quantities | None = None,
        core: Quantities = 1.0,
        seed: int = 0,
        members: int | None = None,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name != "self"}
        vars(self).update(vars(self._from(Recipe(arguments))))

    @classmethod
    def _from(cls, recipe: Recipe) -> Self:
        return cls._of(**recipe.parts()._asdict(), _recipe=recipe)

    def replace(
        self, **changes: Quantities | Material | Medium | Specimen | Junctions | bool | None
    ) -> Self:
        """A crystal with some arguments changed, and with the same random numbers.

        A new strength or time leaves every site in its place, and each keeps its rank among the
        strengths. More obstacles leave the sources as they are.

        Args:
            **changes: any arguments of `Crystal`. They may be traced.

        Returns:
            The new crystal.

        Examples:
            >>> usual = dd.Crystal("aluminium", "0.4 µm")
            >>> strong = usual.replace(source_strength="70 MPa")
            >>> np.array_equal(strong.mechanisms[0].positions, usual.mechanisms[0].positions)
            True
        """
        if (recipe := self._recipe) is None:
            raise ValueError(
                "This crystal was stacked or has passed through JAX, and no longer knows its "
                "arguments. Call replace on the crystal that dd.Crystal returned."
            )
        for name in changes:
            one_of("argument of Crystal", name, recipe.arguments)
        if recipe.picked is not None and "members" in changes:
            raise ValueError("Members were picked from this crystal; change the whole ensemble.")
        first = recipe.arguments["source_strength"]
        first = first if recipe.first_strength is None else recipe.first_strength
        return self._from(Recipe({**recipe.arguments, **changes}, recipe.picked, first))

    @classmethod
    def stack(cls, crystals: Sequence["Crystal"]) -> Self:
        """Join crystals, or ensembles of them, into one ensemble.

        Those with fewer sites are filled up with idle ones: sources of infinite strength, and
        obstacles of none.

        Args:
            crystals: of one material and one kind of body.

        Returns:
            The ensemble, with their members in order.

        Examples:
            >>> usual = dd.Crystal("aluminium", "0.4 µm", members=2)
            >>> sweep = [usual.replace(source_strength=f"{s} MPa") for s in (40, 50, 60)]
            >>> dd.Crystal.stack(sweep).system.members
            6
        """
        if not crystals or not all(isinstance(each, Crystal) for each in crystals):
            raise TypeError(f"stack takes a list of one or more crystals, not {crystals!r:.60}.")
        members = [one for c in crystals for one in members_of(Parts(c.system, c.mechanisms))]
        return cls._of(**stacked(members)._asdict())

    def __getitem__(self, index: Index) -> Self:
        mechanisms, recipe = pick_members(self.mechanisms, self.system.members, index), self._recipe
        if recipe is not None and not is_traced(index):
            numbers = np.arange(len(self.system.core)) if recipe.picked is None else recipe.picked
            recipe = recipe._replace(picked=numbers[cast(Any, index)])
        else:
            recipe = None
        return self._of(system=self.system[index], mechanisms=mechanisms, _recipe=recipe)

    def __repr__(self) -> str:
        return f"Crystal({', '.join(map(repr, (self.system, *self.mechanisms)))})"


def as_begun_in(start: Any, folder: Any) -> Any:
    """Return the start for a run in a folder: a crystal as release 0.2 built it, if that began it.

    That release let rounding decide a count of sites, planes or grains that lay halfway between two
    whole numbers. The members that are left must be of the same crystal as those that are done.
    """
    recipe = start._recipe if isinstance(start, Crystal) else None
    if recipe is None or folder is None or not is_of_release_0_2(Path(folder)):
        return start
    with ties_as_in_release_0_2():
        earlier = Crystal._from(recipe)
    now, then = (jax.tree.leaves(each) for each in (start, earlier))
    if len(now) == len(then) and all(map(np.array_equal, now, then)):
        return start
    warn_user(
        f"Release 0.2 began the run in {folder}, and rounded a count in this crystal the other "
        "way. The run goes on with that release's crystal; read its sites from the result."
    )
    return earlier
