"""The energy along the path over a barrier."""

import numpy as np
from matplotlib.axes import Axes

from jaxdd.base.host import beside_its_data
from jaxdd.plot.style import COLOURS, finished, new_axes, titled, unit_of
from jaxdd.results.barrier import Barrier

_MOST_FALL = 3  # times the highest barrier, down to which the axis follows the paths


@beside_its_data
def barrier(result: Barrier, ax: Axes | None = None) -> Axes:
    """The energy against the distance along the path, with a ring on the saddle.

    The distance is the root of the summed squares of all dislocations' moves. A search that has
    not converged is dashed.

    Args:
        result: of `barrier` or `saddles`; an ensemble gets a curve for each member.
        ax: the Axes to draw on; by default those of a new figure.

    Returns:
        The Axes.

    Examples:
        >>> left, right = (dd.System([[x, 10], [0, 0]], [[1, 0], [-1, 0]]) for x in (-10, 10))
        >>> dd.plot.barrier(dd.barrier(left, right)).get_ylabel()
        'energy above the start (Db²)'
    """
    if not isinstance(result, Barrier):
        raise TypeError(f"This figure needs the result of barrier or saddles, not {result!r:.60}.")
    ax, images = new_axes(ax), result.energies.shape[-1]
    (per_length, length), (per_energy, energy) = (unit_of(result.start, u) for u in ("b", "D b^2"))
    paths = np.asarray(result.positions).reshape(-1, *result.positions.shape[-3:])
    moves = np.linalg.norm(np.diff(paths, axis=1, prepend=paths[:, :1]), axis=(2, 3))
    distances = per_length * np.cumsum(moves, axis=1)
    energies = per_energy * np.asarray(result.energies).reshape(-1, images)
    for x, y, is_found in zip(distances, energies, np.ravel(result.converged), strict=True):
        colour = COLOURS[len(ax.lines) // 2 % len(COLOURS)]
        ax.plot(x, y, ".-" if is_found else ".--", color=colour, markersize=4, linewidth=1)
        top = [images // 2] if is_found else []
        ax.plot(x[top], y[top], "o", color=colour, fillstyle="none", markersize=8)
    # Beyond a barrier, the load may drive the energy down without end.
    if (height := np.nanmax(energies, initial=0)) > 0 and np.nanmin(
        energies
    ) < -_MOST_FALL * height:
        is_shown = np.roll(energies, 1, axis=1) > -_MOST_FALL * height
        is_shown[:, 0] = True
        ax.set(ylim=(-_MOST_FALL * height, 1.3 * height))
        ax.set(xlim=np.array([-0.03, 1.03]) * distances[is_shown].max())
    return finished(
        ax,
        xlabel=titled("distance along the path", length),
        ylabel=titled("energy above the start", energy),
    )
