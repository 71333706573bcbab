"""Finding the few sites nearest to any point, with a lookup table built before the run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.base.rounding import without_last_bits
from jaxdd.base.trees import stack, take
from jaxdd.model.system import System

_FEWEST, _BINS_PER_SITE = 8, 4
_LEAST_GAIN = 4  # least ratio of all sites to a bin's, as a gather costs more than a plain loop


class Table(NamedTuple):
    """A grid of bins, each with its nearest sites.

    It spans the cell along a periodic axis, and the sites along any other.
    """

    sites: Any  # (bins, K): the sites nearest to each bin's centre; None to search all sites
    beyond: Any  # (bins,): the distance from its centre within which a bin lists every site
    corner: Any
    side: Any  # of a bin
    counts: Any  # of the bins along x and y; any further rows of the arrays are unused


def table_of(system: System, sites: np.ndarray, reach: np.ndarray) -> Table | None:
    """Build a table in which each point finds all sites within `reach`; None if it gains nothing.

    The table has the system's member axis. `beyond` limits the steps of a run, so each member gets
    the grid and the distances that it would have alone.
    """
    members, count = system.positions.shape[:-2], sites.shape[-2]
    every = np.broadcast_to(sites, (*members, count, 2)).reshape(-1, count, 2).astype(float)
    # A period of 0 stands for an axis that is not periodic.
    given = [np.ravel(0.0 if p is None else p) for p in jax.device_get(system.cell.periods())]
    periods = np.stack([np.broadcast_to(p, len(every)) for p in given], axis=1).astype(float)
    if not (np.isfinite(periods).all() and count >= _LEAST_GAIN * _FEWEST):
        return None
    tables = list(map(_table_of_member, every, periods, np.broadcast_to(reach, len(every))))
    if all(table.sites is None for table in tables):
        return None
    nearest = None
    if all(table.sites is not None for table in tables):
        # Further sites in a bin change nothing, as long as none is there twice.
        most = max(table.sites.shape[1] for table in tables)
        nearest = np.stack(
            [
                table.sites if table.sites.shape[1] == most else _nearest(xy, box, table, most)[0]
                for xy, box, table in zip(every, periods, tables, strict=True)
            ]
        )
    table = Table(nearest, *stack([table[1:] for table in tables]))
    return table if members else take(table, 0)


def _table_of_member(sites: np.ndarray, periods: np.ndarray, reach: float) -> Table:
    corner = np.where(periods > 0, 0, sites.min(axis=0))
    extent = np.where(periods > 0, periods, np.maximum(np.ptp(sites, axis=0), reach))
    bins = _BINS_PER_SITE * len(sites)
    along_x = int(np.clip(without_last_bits(np.sqrt(bins * extent[0] / extent[1])), 1, bins))
    counts = np.array([along_x, bins // along_x], np.int32)
    grid, kept = Table(None, np.full(bins, np.inf), corner, extent / counts, counts), _FEWEST
    while _LEAST_GAIN * kept <= len(sites):
        nearest, beyond = _nearest(sites, periods, grid, kept)
        if beyond.min() - np.hypot(*grid.side) / 2 > 2 * reach:
            return grid._replace(sites=nearest, beyond=beyond)
        kept *= 2
    return grid


def _nearest(
    sites: np.ndarray, periods: np.ndarray, grid: Table, kept: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the `kept` nearest sites to the centre of each bin, and the distance to the next."""
    from scipy.spatial import KDTree

    period = np.where(periods > 0, periods, 1)
    # The modulo is taken twice, since a tiny negative number comes out as the period itself.
    tree = KDTree(np.where(periods > 0, sites % period % period, sites), boxsize=periods)
    places = np.resize(np.indices(grid.counts).reshape(2, -1).T, (len(grid.beyond), 2))
    distances, nearest = tree.query(grid.corner + grid.side * (places + 0.5), kept + 1)
    return nearest[:, :kept].astype(np.int32), distances[:, kept]


def looked_up(table: Table, system: System) -> tuple[Array | None, Array]:
    """Return the (N, K) sites near each dislocation, and the distance within which no other lies.

    The sites are None if all of them are to be searched.
    """
    places, outside, offset = [], 0.0, 0.0
    positions = jax.lax.stop_gradient(system.positions)
    for axis, period in enumerate(system.cell.periods()):
        bins, side = table.counts[axis], table.side[axis]
        u = (positions[:, axis] - table.corner[axis]) / side
        end = bins.astype(u.dtype)
        inside = jnp.clip(u, 0, end) if period is None else u - end * jnp.floor(u / end)
        place = jnp.clip(inside.astype(jnp.int32), 0, bins - 1)
        offset += (side * (inside - place.astype(u.dtype) - 0.5)) ** 2
        if period is None:
            outside += (side * (u - inside)) ** 2
        places.append(place)
    number = places[0] * table.counts[1] + places[1]
    clear = table.beyond[number] - jnp.sqrt(offset)
    return None if table.sites is None else table.sites[number], jnp.sqrt(clear**2 + outside)
