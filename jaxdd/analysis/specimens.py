"""What a specimen reports: the stress intensity at its cracks, and the forces on its faces."""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.base.trees import is_traced, take, values_of
from jaxdd.base.types import Stress
from jaxdd.base.warning import warn_user
from jaxdd.elasticity.cells.specimen.cell import Specimen, check_specimen
from jaxdd.elasticity.cells.specimen.geometry import too_close_to_a_tip
from jaxdd.elasticity.cells.specimen.tips import stress_intensities
from jaxdd.loading.uniform import stress_tensor
from jaxdd.mechanisms.binding import bind_terms
from jaxdd.mechanisms.boundary_load import boundary_loads_in, images_under
from jaxdd.mechanisms.mechanism import MechanismList
from jaxdd.model.slots import without_spare_slots
from jaxdd.model.system import System, check_system
from jaxdd.results.outcome import Outcome, load_on, saved_state
from jaxdd.simulate.energy import for_each_member
from jaxdd.sums.choice import Summation
from jaxdd.sums.images import ImageEnergy


def stress_intensity(
    content: System | Outcome,
    stress: Stress = 0.0,
    *,
    mechanisms: MechanismList = (),
    saved: int | None = None,
) -> Array:
    """K_I and K_II at the tip of each crack of a `Specimen`, with the dislocations' shielding.

    The faces of a crack do not touch, so K_I may be negative. A warning says if a dislocation or a
    boundary is too close to a tip for its elements.

    Args:
        content: a system, an ensemble or a result. A result brings its own load.
        stress: for a system, the uniform applied stress: σxy, a tensor, or components, in D.
        mechanisms: for a system, its grips, platens, tractions or `KField`.
        saved: take this saved state of a result, in place of its end. The run must have kept its
            positions.

    Returns:
        (tips, 2), or (members, tips, 2), in D√b. The tips are in the order of the cracks' points.
        K_II is that of σxy, where x points ahead of the tip.

    Examples:
        >>> cracked = dd.Specimen(cracks=[[(-100, 0), (100, 0)]], elements=96)
        >>> empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)), cracked)
        >>> print(dd.stress_intensity(empty, {"yy": 0.01})[:, 0].round(3))  # σ√(πa)
        [0.177 0.177]
    """
    system, loads = _loaded_state("stress_intensity", content, stress, mechanisms, saved)
    if not has_cracks(system):
        raise ValueError(f"{system.cell} has no crack.")
    _warn_if_unresolved(values_of(system))
    return for_each_member(_intensities, system, loads)


def _warn_if_unresolved(system: System) -> None:
    if is_traced(system):
        return
    known: Any = jax.device_get(system)
    for one in [take(known, k) for k in range(known.members)] if known.members else [known]:
        if what := too_close_to_a_tip(one.cell, one.positions[one.burgers.any(axis=1)]):
            return warn_user(
                f"K may be off by more than a few per cent, since {what} is too close to a crack "
                f"tip for {one.cell.elements} elements. Give the Specimen more."
            )


def face_forces(
    content: System | Outcome, *, mechanisms: MechanismList = (), saved: int | None = None
) -> dict[str, Array]:
    """The force and the moment that each grip, platen and traction exerts on its face.

    Args:
        content: a system, an ensemble or a result. A result brings its own load.
        mechanisms: for a system, its grips, platens and tractions.
        saved: take this saved state of a result, in place of its end. The run must have kept its
            positions.

    Returns:
        By the name of the face, (3,) or (members, 3): the force along x and y in Db, and the
        anticlockwise moment about the middle of the face in Db². Each is per length of line.

    Examples:
        >>> bar = dd.Specimen([(0, 0), (60, 0), (60, 120), (0, 120)], elements=96)
        >>> empty = dd.System(np.zeros((0, 2)), np.zeros((0, 2)), bar, poisson_ratio=0.3)
        >>> tools = [dd.Grip("bottom"), dd.Traction("top", (0.01, 0))]
        >>> print(dd.face_forces(empty, mechanisms=tools)["bottom"][::2].round(3))
        [-0.6 72. ]
    """
    system, loads = _loaded_state("face_forces", content, 0.0, mechanisms, saved)
    load: Any = next((each for each in loads if each.faces), None)
    if load is None:
        raise ValueError("face_forces needs a Grip, a Platen or a Traction.")
    found = for_each_member(_resultants, system, load)
    return {face.name: found[..., k, :] for k, face in enumerate(load.faces)}


def has_cracks(system: System) -> bool:
    return isinstance(system.cell, Specimen) and bool(system.cell._layout.shapes.cracks)


def _loaded_state(
    name: str, content: Any, stress: Any, mechanisms: Any, saved: int | None
) -> tuple[System, list[Any]]:
    """Return the system, and the loads on its boundary."""
    if isinstance(content, Outcome):
        if mechanisms or not (isinstance(stress, float) and stress == 0):
            raise ValueError("A result brings its own load. For another, pass its .system.")
        system = content.system if saved is None else saved_state(content, saved)
        stress, mechanisms = load_on(content, saved)
    elif saved is not None:
        raise ValueError("saved needs a result; a system has no saved states.")
    else:
        system = check_system(content)
    check_specimen(system.cell, name)
    system, terms = bind_terms(mechanisms, system, stress_tensor(stress, system))
    return without_spare_slots(system), boundary_loads_in(terms)


def _intensities(_: Summation, system: System, loads: list[Any]) -> Array:
    field = ImageEnergy(system, images_under(loads, system)).field
    return stress_intensities(cast(Specimen, system.cell)._wall(system.medium), field)


def _resultants(_: Summation, system: System, load: Any) -> Array:
    solution, factor = load.solved(system), 1 if load._load_factor is None else load._load_factor
    amplitudes = load.amplitudes(solution, ImageEnergy(system).totals, system.cell)[1]
    amplitudes += factor * solution.held.applied
    return jnp.sum(amplitudes[:, None, None] * solution.held.resultants, axis=0)
