"""A system of dislocations, or an ensemble of systems."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.checks import on_device, per_member, positive
from jaxdd.base.host import beside_its_data
from jaxdd.base.parts import bound, describe, overrides
from jaxdd.base.quantities import (
    ConvertedPart,
    WithUnits,
    built,
    check_plain_number,
    is_quantity,
    plain,
)
from jaxdd.base.trees import Frozen, is_traced, take
from jaxdd.base.types import Index, Numbers, Quantities
from jaxdd.elasticity.cells.cell import Cell, Infinite, check_cell, periodic_axes
from jaxdd.elasticity.cells.surface import check_inside
from jaxdd.elasticity.material import Material, material_of, stored_material
from jaxdd.elasticity.media.isotropic import DEFAULT_MEDIUM
from jaxdd.elasticity.media.medium import Kernels, Medium, check_medium
from jaxdd.model.arguments import (
    UNKNOWN_RATIO,
    check_planes,
    checked_glide,
    checked_pinned,
    checked_poisson_ratio,
    checked_vectors,
    named_numbers,
)
from jaxdd.model.burgers import glide_of, lacks_plane, planes_kept, unit_vectors, with_components
from jaxdd.model.units import (
    WITH_UNITS,
    check_burgers_length,
    given_with_units,
    units_in,
    warn_of_rescaling,
)

DEFAULT_CORE = 0.1


class System(Frozen):
    """Straight dislocations along z in a cell: one system, or an ensemble of them.

    For an ensemble, every argument but `positions` is either shared or has a leading member axis.
    It is stored with that axis, so `jax.vmap` maps over members, and `ensemble[i]` is a system. The
    arguments are also its attributes.

    Args:
        positions: (N, 2), or (members, N, 2) for an ensemble, in b. They may lie outside a period,
            but not outside a body such as a `Film`.
        burgers: (N, 2) for edges, or (N, 3) with the screw part last, in b. A zero vector marks an
            empty slot. With three components, all stresses of the system are 3×3.
        cell: the boundary conditions; an infinite medium if left out.
        core: the core width a > 0, in b.
        pinned: (N,) of bool, true for dislocations that do not move.
        medium: the crystal's elasticity, such as `Anisotropic`; isotropic if left out.
        material: a `Material` or the name of a metal. With one, runs take quantities such as "50
            MPa", and their figures and files show physical units. No plain number changes.
        glide: (N, 2), the direction in which each dislocation glides, or (2,) for all. A zero
            row, or leaving this out, means along the edge part of its Burgers vector. A pure screw
            needs one.
        values: numbers that each dislocation carries, by name, such as `{"age": np.zeros(n)}`.
            Mechanisms can read and change them.
        poisson_ratio: of the crystal; by default that of the material. Unlike the material, it
            passes through `jit`.

    Examples:
        >>> dd.System([[5, 3], [0, 0]], [[1, 0], [-1, 0]], dd.PeriodicX(100))
        System(2 dislocations, cell=PeriodicX(lx=100), core=0.1)
    """

    positions: Array
    burgers: Array
    cell: Cell
    core: Array
    _pinned: Array  # 0 or 1 as floats, so that jax.grad accepts a whole system
    medium: Medium
    glide: Array | None
    values: dict[str, Array]
    _poisson_ratio: Array  # always a number, so that systems with and without it can be stacked
    _leaves = (
        *("positions", "burgers", "cell", "core", "_pinned", "medium"),
        *("glide", "values", "_poisson_ratio"),
    )

    # Where the start came from, for result files. Not part of the pytree: a new seed
    # must not compile anything again.
    _origin: Mapping[str, Any] | None = None

    def __init__(
        self,
        positions: Quantities,
        burgers: Quantities,
        cell: Cell | None = None,
        core: Quantities = DEFAULT_CORE,
        pinned: Numbers | None = None,
        *,
        medium: Medium | None = None,
        material: Material | str | None = None,
        glide: Numbers | None = None,
        values: Mapping[str, Numbers] | None = None,
        poisson_ratio: Numbers | None = None,
    ) -> None:
        material = None if material is None else material_of(material)
        check_plain_number("The largest of positions", positions, "b", material)
        given: dict[str, Any] = {"positions": positions, "burgers": burgers, "core": core}
        given |= {"medium": medium, "cell": cell}
        with_units = [n for n, v in given.items() if is_quantity(v) or isinstance(v, WithUnits)]
        positions, burgers, core = (
            plain(name, value, "b", material)
            for name, value in (("positions", positions), ("burgers", burgers), ("core", core))
        )
        positions, burgers = (
            checked_vectors("positions", positions),
            checked_vectors("burgers", burgers, (2, 3)),
        )
        members = positions.shape[:-2]
        single = positions.dtype == np.float32
        dtype = np.dtype(np.float32) if single else jnp.result_type(float)

        def stored(name: str, array: Any, shape: tuple[int, ...] = ()) -> Array:
            return per_member(name, array, dtype, members, shape)

        cell = check_cell(Infinite() if cell is None else built(cell, material))
        medium = check_medium(DEFAULT_MEDIUM if medium is None else built(medium, material))
        cell._check_medium(medium)
        if material is not None and "medium" not in with_units:
            medium._check_plain_numbers(material)
        rows, components = positions.shape[-2:], burgers.shape[-1]
        glide = np.zeros(rows) if glide is None and components == 3 else glide
        fields: dict[str, Any] = {
            "positions": stored("positions", positions, rows),
            "burgers": stored("burgers", burgers, (rows[0], components)),
            "cell": bound(cell, members, dtype),
            "medium": bound(medium, members, dtype),
            "core": stored("core", positive("core", core, per_member=True)),
            "_pinned": stored("pinned", checked_pinned(pinned, rows[0]), rows[:1]),
            "glide": None if glide is None else stored("glide", checked_glide(glide, rows), rows),
            "values": {
                name: stored(f"values[{name!r}]", numbers, rows[:1])
                for name, numbers in named_numbers(values).items()
            },
            "_poisson_ratio": stored(
                "poisson_ratio", checked_poisson_ratio(poisson_ratio, material)
            ),
        }
        is_real = (fields["burgers"] != 0).any(axis=-1)
        check_inside(fields["cell"], fields["core"], "positions", fields["positions"], is_real)
        if components == 3:
            check_planes(fields["burgers"], fields["glide"], fields["_pinned"])
        vars(self).update(on_device(fields))
        if material is not None:
            constants = {n: v if is_traced(v) else float(v) for n, v in vars(material).items()}
            origin = {"material": constants}
            vars(self)["_origin"] = origin | ({WITH_UNITS: with_units} if with_units else {})

    @property
    def material(self) -> Material | None:
        """The material that gives the numbers physical units. `jit` drops it."""
        constants = (self._origin or {}).get("material")
        return None if constants is None else stored_material(constants)

    @property
    def poisson_ratio(self) -> Array | None:
        """Poisson's ratio, or None if it is not known. Inside `jit`, an unknown one is NaN."""
        ratio = self._poisson_ratio
        if is_traced(ratio):
            return jnp.where(ratio == UNKNOWN_RATIO, jnp.nan, ratio)
        return None if np.any(np.asarray(ratio) == UNKNOWN_RATIO) else ratio

    @property
    @beside_its_data
    def pinned(self) -> Array:
        """(N,) of bool, true for dislocations that do not move."""
        return self._pinned != 0

    @property
    def members(self) -> int | None:
        """The number of members of an ensemble; None for one system."""
        return self.positions.shape[0] if self.positions.ndim == 3 else None

    def replace(
        self, **changes: Quantities | Cell | Medium | Material | Mapping[str, Numbers] | None
    ) -> Self:
        """A checked copy with some of the constructor's arguments changed.

        With another `material`, a medium that was given in physical units keeps its size in those.
        Lengths keep their size in b, as the cell does.

        Args:
            **changes: any arguments of `System`.

        Returns:
            The new system.

        Examples:
            >>> dd.random_system(8).replace(core=1.0, material="copper").core.item()
            1.0
        """
        kept: dict[str, Any] = {
            name: getattr(self, name) for name in ("positions", "burgers", "cell", "core", "medium")
        }
        kept |= {"material": self.material, **changes}
        same_rows = np.shape(kept["positions"]) == self.positions.shape
        unpinned = (
            not same_rows and not is_traced(self._pinned) and not np.asarray(self._pinned).any()
        )
        kept.setdefault("pinned", None if unpinned else self._pinned)
        is_needed = self.glide is not None and (
            is_traced(self.glide) or np.asarray(self.glide).any()
        )
        kept = {
            "glide": self.glide if is_needed or not has_screws(self) else None,
            "values": self.values,
        } | kept
        if "burgers" in changes and "glide" not in changes and has_screws(self):
            kept["glide"] = planes_kept(self.burgers, kept["glide"], changes["burgers"])
        with_units = [name for name in given_with_units(self._origin) if name not in changes]
        if "medium" not in changes and kept["material"] is not None:
            kept["medium"] = medium_as_given(self)
        if self.material is None and kept["material"] is None:
            kept.setdefault("poisson_ratio", _own_ratio(self, np.shape(kept["positions"])[:-2]))
        changed = type(self)(**kept)
        if lengths := [name for name in with_units if name != "medium"]:
            warn_of_rescaling(lengths, "b", self.material, changed.material)
        frame = {key: value for key, value in (self._origin or {}).items() if key == "frame"}
        if frame and changes.get("material") is not None:
            check_burgers_length(frame["frame"], material_of(changes["material"]))
        origin = frame | dict(changed._origin or {})
        if with_units and changed.material is not None:
            origin[WITH_UNITS] = sorted({*with_units, *given_with_units(changed._origin)})
        return changed._with(_origin=origin or None)

    @beside_its_data
    def __getitem__(self, index: Index) -> Self:
        return with_units_of(self, pick_members(self, self.members, index))

    def __iter__(self) -> Iterator[Self]:
        return (self[member] for member in range(count_members(self, self.members)))

    def __repr__(self) -> str:
        shape: tuple[int, ...] = getattr(self.positions, "shape", ())
        if len(shape) < 2:
            return "System(…)"
        size = f"{shape[-2]} dislocations"
        if not is_traced(self) and isinstance(self.burgers, Array | np.ndarray):
            size = f"{describe(np.any(np.asarray(self.burgers), axis=-1).sum(-1))} dislocations"
            if np.asarray(self._pinned).any():
                size += f", {describe(np.count_nonzero(self._pinned, axis=-1))} pinned"
        if self.members is not None:
            size = f"{self.members} members of {size}"
        medium = "" if self.medium._is_isotropic else f", medium={self.medium}"
        return f"System({size}, cell={self.cell}, core={describe(self.core)}{medium})"


def with_units_of(source: System, system: Any) -> Any:
    """Give `system` the units of `source`, but not its seed or file, which no longer fit."""
    units = units_in(source._origin)
    return system._with(_origin=units) if units else system


def medium_as_given(system: System) -> Any:
    """Return the medium for building another system, in physical units if it was given so."""
    if "medium" in given_with_units(system._origin):
        return ConvertedPart(system.medium, system.material)
    return system.medium


def with_material(system: System, material: Any, *, keep_numbers: bool = False) -> System:
    """Give a system another material, and keep all of its origin.

    The system of a result must `keep_numbers`, or its medium would not fit the other arrays.
    """
    changed = system.replace(material=material)
    if keep_numbers and "medium" in given_with_units(system._origin):
        warn_of_rescaling(["elastic constants"], "D", system.material, changed.material)
    origin = {**(system._origin or {}), **(changed._origin or {})}
    medium = system.medium if keep_numbers else changed.medium
    return system._with(medium=medium, _poisson_ratio=changed._poisson_ratio, _origin=origin)


def count_members(tree: Frozen, members: int | None) -> int:
    if members is None:
        raise TypeError(f"This {type(tree).__name__} is not an ensemble, so it has no members.")
    return members


def pick_members(tree: Any, members: int | None, index: Any) -> Any:
    """Pick members of an ensemble, by number, slice, mask or list."""
    everyone = np.arange(count_members(tree, members))
    # JAX would clamp an index that is out of range; NumPy raises.
    return take(tree, index if is_traced(index) else everyone[index])


def check_system(system: object) -> System:
    if not isinstance(system, System):
        hint = "; pass its .system" if hasattr(system, "system") else ""
        raise TypeError(f"system must be a System, but is a {type(system).__name__}{hint}.")
    if system.core.dtype == np.float64 and not jax.enable_x64.value:
        raise ValueError(
            "The system is in float64, which JAX has turned off here and would cut to float32; "
            "work within jax.enable_x64(True), or build the system from float32 positions."
        )
    return system


def check_elasticity(system: System) -> None:
    """Raise if the energy of the system cannot be computed."""
    system.cell.check(system)
    system.medium.check(system)
    if has_screws(system):
        kernels_of(system)  # for its checks
        if system.cell._has_own_images:
            raise ValueError(f"{type(system.cell).__name__}, a cell of your own, takes only edges.")
    if any(periodic_axes(system.cell)) and not overrides(system.medium, Medium, "row_energy"):
        raise ValueError(f"A periodic cell needs the row_energy of {type(system.medium).__name__}.")


def with_cell_arrays(system: System, arrays: Any = None) -> System:
    """Attach its precomputed arrays to the cell of one member, computing them if need be.

    They are no part of its pytree, where each member would have a copy.
    """
    cell = system.cell
    if not cell._has_arrays or "_precomputed" in vars(cell):
        return system
    arrays = cell._arrays(system.medium, system.poisson_ratio) if arrays is None else arrays
    return system._with(cell=cell._with(_precomputed=arrays))


def is_present(system: System) -> Array:
    """Return (N,) of bool, false for empty slots."""
    return (system.burgers != 0).any(axis=-1)


def has_screws(system: System) -> bool:
    """Return whether its Burgers vectors have three components, and its stresses are 3×3."""
    return system.burgers.shape[-1] == 3


def with_screw_parts(system: System) -> System:
    """Give a system's Burgers vectors three components, if they have two."""
    glide: Any = np.zeros(system.positions.shape, system.core.dtype)
    glide = glide if system.glide is None else system.glide
    return system._with(burgers=with_components(system.burgers, 3), glide=glide)


def kernels_of(system: System) -> Kernels:
    """Return the pair energy of the system's medium, for as many components as it has."""
    medium = system.medium
    return medium._with_screws(system.poisson_ratio) if has_screws(system) else medium


def burgers_lengths(system: System) -> Array:
    """Return |b| of each slot, with a derivative that is finite for empty ones too."""
    return jnp.sum(system.burgers * unit_vectors(system.burgers), axis=-1)


def glide_directions(system: System) -> Array:
    """Return the (N, 2) unit vectors along which the dislocations glide; see `glide_of`."""
    directions = glide_of(system.burgers, system.glide)
    if not has_screws(system):
        return directions
    # Where `jit` or an event has hidden it from the checks, such a screw must not just stand still.
    is_lost = lacks_plane(system.burgers, system.glide) & (system._pinned == 0)
    return jnp.where(is_lost[..., None], jnp.nan, directions)


def _own_ratio(system: System, members: tuple[int, ...]) -> Any:
    """Return the system's Poisson's ratio as an argument for a system with these members."""
    ratio = system.poisson_ratio
    if ratio is None or is_traced(ratio) or ratio.shape == members:
        return ratio
    distinct = np.unique(ratio)
    return distinct[0] if len(distinct) == 1 else ratio
