"""The cell of a result as it was at a saved state, for a cell that remembers what has left it."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdd.base.control import map_members
from jaxdd.elasticity.cells.cell import Cell
from jaxdd.mechanisms.roles import Roles, is_among
from jaxdd.model.cell_arrays import shared_arrays
from jaxdd.model.system import System, with_cell_arrays
from jaxdd.sums.images import cell_after_losing


def cell_before(result: Any, is_later: Any) -> Cell:
    """Undo in a result's cell the reactions that `is_later` marks."""
    log, system, outlets = result.reactions, result.system, Roles(result.mechanisms).outlets
    numbers = [k for k, each in enumerate(result.mechanisms) if is_among(each, outlets)]
    if not log.time.shape[-1]:
        return system.cell
    burgers = jnp.where(is_later[..., None], -log.slip_step, 0)
    have_left = jnp.isin(log.mechanism, jnp.asarray(numbers))
    return _undone(shared_arrays(system), system, log.position, burgers, have_left)


@jax.jit
def _undone(arrays: Any, system: System, *lost: Array) -> Cell:
    def of_member(system: System, *lost: Any) -> Cell:
        return cell_after_losing(with_cell_arrays(system, arrays), *lost)

    return map_members(of_member, system, *lost) if system.members else of_member(system, *lost)
