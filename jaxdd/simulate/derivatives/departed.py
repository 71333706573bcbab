"""Taking out at once all dislocations that have left, for derivatives that need no path."""

import jax.numpy as jnp
from jax import Array

from jaxdd.elasticity.cells.cell import state_of
from jaxdd.simulate.run import Run
from jaxdd.sums.images import cell_after_losing


def without_departed(run: Run, x: Array, escaped: Array | None = None) -> Run:
    """Return the run without those that have left, given all glide since its start as x.

    Who has passed an outlet follows from x alone, since a dislocation stays where it left. Those
    that have `escaped` into the open are given. The others stay at the start, where x counts from.
    """
    if not run.roles.outlets and escaped is None:
        return run
    start, moved, glide = run.first_configuration(), run.landscape.at(x), run.landscape.moves(x)
    is_gone = jnp.zeros_like(run.landscape.moving) if escaped is None else escaped
    moves = jnp.where(is_gone[:, None], glide, 0)
    for outlet in run.roles.outlets:
        has_left = outlet.clearance(moved)[0] < 0
        moves = jnp.where(has_left[:, None], glide + outlet.moves_out(moved), moves)
        is_gone |= has_left
    departed = start._replace(
        positions=start.positions + moves,
        burgers=jnp.where(is_gone[:, None], 0, start.burgers),
        slipped=run.load.given.after_moves(start.slipped, start.positions, moves, start.burgers),
    )
    if run.landscape.wall:
        lost = start.burgers - departed.burgers
        has_left = is_gone if escaped is None else is_gone & ~escaped
        lost = jnp.where(has_left[:, None], lost, 0)
        cell = cell_after_losing(
            run.inputs.system, departed.positions, lost, True, run.landscape.images
        )
        departed = departed._replace(cell=state_of(cell))
    return run.with_configuration(departed)
