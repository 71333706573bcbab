"""The few sites that are nearest to any point, by a table that is made before a run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.elasticity.system import System

_FEWEST, _BINS_PER_SITE = 8, 4
_LEAST_GAIN = 4  # all sites over those of a bin; a gather costs more than a plain loop


class Table(NamedTuple):
    """A grid of bins over the cell, or where that is open, over the sites."""

    sites: Any  # (bins along x, bins along y, K): the nearest to the centre of each
    beyond: Any  # the distance from that centre to the next nearest
    corner: Any
    side: Any  # of a bin


def table_of(system: System, sites: np.ndarray, reach: float) -> Table | None:
    """In which each point finds all sites within `reach`; None if it would gain nothing.

    It has the system's member axis.
    """
    members, count = system.positions.shape[:-2], sites.shape[-2]
    every = np.broadcast_to(sites, (*members, count, 2)).reshape(-1, count, 2).astype(float)
    # A period of 0 is none.
    given = [np.ravel(0.0 if p is None else p) for p in jax.device_get(system.cell.periods())]
    periods = np.stack([np.broadcast_to(p, len(every)) for p in given], axis=1).astype(float)
    if not (np.isfinite(periods).all() and count >= _LEAST_GAIN * _FEWEST):
        return None
    corner = np.where(periods > 0, 0, every.min(axis=1))
    extent = np.where(periods > 0, periods, np.maximum(np.ptp(every, axis=1), reach))
    most = _BINS_PER_SITE * count
    along_x = int(np.clip(np.sqrt(most * extent[0, 0] / extent[0, 1]), 1, most))
    shape = np.array([along_x, most // along_x])
    side, kept = extent / shape, _FEWEST
    while _LEAST_GAIN * kept <= count:
        found = [
            _nearest(*member, shape, kept)
            for member in zip(every, periods, corner, side, strict=True)
        ]
        nearest, beyond = map(np.stack, zip(*found, strict=True))
        if np.all(beyond.min(axis=(1, 2)) - np.hypot(*side.T) / 2 > 2 * reach):
            table = Table(nearest.astype(np.int32), beyond, corner, side)
            return table if members else Table(*(array[0] for array in table))
        kept *= 2
    return None


def _nearest(
    sites: np.ndarray, periods: np.ndarray, corner: Any, side: Any, shape: Any, kept: int
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.spatial import KDTree

    period = np.where(periods > 0, periods, 1)
    # Twice, since a tiny negative number comes out as the period itself.
    tree = KDTree(np.where(periods > 0, sites % period % period, sites), boxsize=periods)
    centres = corner + side * (np.moveaxis(np.indices(shape), 0, -1) + 0.5)
    distances, nearest = tree.query(centres, kept + 1)
    return nearest[..., :kept], distances[..., kept]


def looked_up(table: Table, system: System) -> tuple[Array, Array]:
    """The (N, K) sites near each dislocation, and the distance within which there is no other."""
    places, outside, offset = [], 0.0, 0.0
    positions = jax.lax.stop_gradient(system.positions)
    for axis, period in enumerate(system.cell.periods()):
        bins, side = table.beyond.shape[axis], table.side[axis]
        u = (positions[:, axis] - table.corner[axis]) / side
        inside = jnp.clip(u, 0, bins) if period is None else u - bins * jnp.floor(u / bins)
        place = jnp.clip(inside.astype(jnp.int32), 0, bins - 1)
        offset += (side * (inside - place.astype(u.dtype) - 0.5)) ** 2
        if period is None:
            outside += (side * (u - inside)) ** 2
        places.append(place)
    clear = table.beyond[places[0], places[1]] - jnp.sqrt(offset)
    return table.sites[places[0], places[1]], jnp.sqrt(clear**2 + outside)
