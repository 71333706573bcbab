"""The field's usual scheme for a crystal with sources, in plain NumPy: the benchmark's baseline.

Single slip along x in a periodic cell, with the rules of `FixedStep`, and sources that feel their
own dipoles. It shares no code with jaxdd; its forces are written by hand. All is in b, D and B.
"""

from typing import Any, NamedTuple

import numpy as np


class Crystal(NamedTuple):
    side: float
    core: float
    annihilation: float
    sources: np.ndarray  # (M, 2)
    source_strength: np.ndarray
    nucleation_time: float
    obstacles: np.ndarray  # (K, 2)
    obstacle_strength: np.ndarray

    @classmethod
    def of(cls, crystal: Any) -> "Crystal":
        """With the numbers of a square `jaxdd.Crystal`."""
        system, (sources, obstacles, annihilation) = crystal.system, crystal.mechanisms
        return cls(
            *map(float, (system.cell.lx, system.core, annihilation.distance)),
            *(np.asarray(sources.positions), np.asarray(sources.strength), float(sources.time[0])),
            *(np.asarray(obstacles.positions), np.asarray(obstacles.strength)),
        )


class Curves(NamedTuple):
    stress: np.ndarray
    strain: np.ndarray
    count: np.ndarray


def shear_stress(crystal: Crystal, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Of a positive dislocation at these separations, with five rows of its images."""
    k = 2 * np.pi / crystal.side
    y = k * (nearest(crystal, y)[..., None] + crystal.side * np.arange(-2, 3))
    height = np.sqrt(y * y + (k * crystal.core) ** 2)
    gap = np.cosh(height) - np.cos(k * x)[..., None]
    rows = 1 / gap - y * y / height * np.sinh(height) / gap**2
    return k / 2 * np.sin(k * x) * rows.sum(axis=-1)


def nearest(crystal: Crystal, separation: np.ndarray) -> np.ndarray:
    return separation - crystal.side * np.round(separation / crystal.side)


def held_back(
    crystal: Crystal,
    x: np.ndarray,
    y: np.ndarray,
    sign: np.ndarray,
    tau: np.ndarray,
    move: np.ndarray,
) -> np.ndarray:
    """The moves along x, as far as obstacles and the neighbours on a plane allow them."""
    heading = np.sign(move)[:, None]
    ahead = heading * nearest(crystal, crystal.obstacles[:, 0] - x[:, None])
    holds = (crystal.obstacles[:, 1] == y[:, None]) & (ahead > 0)
    holds &= np.abs(tau)[:, None] <= crystal.obstacle_strength
    way = np.minimum(np.abs(move), np.maximum(ahead - 0.01, 0).min(1, where=holds, initial=np.inf))

    gap = heading * nearest(crystal, x - x[:, None])
    oncoming = np.where(heading * heading.T < 0, way, 0)
    share = way[:, None] / np.maximum(way[:, None] + oncoming, 1e-300)
    room = np.where(sign == sign[:, None], gap / 2, np.maximum(gap - crystal.core / 100, 0))
    blocks = (y == y[:, None]) & (gap > 0)
    return heading[:, 0] * np.minimum(way, (share * room).min(1, where=blocks, initial=np.inf))


def shear(
    crystal: Crystal, modulus: float, rate: float, steps: int, dt: float, max_speed: float
) -> Curves:
    """From an empty crystal, through a spring, at a constant total strain rate."""
    x, y, sign = np.zeros((3, 0))
    strain, stress, curves = 0.0, 0.0, []
    source_x, source_y = crystal.sources.T
    width, above = 1 / crystal.source_strength, np.zeros(len(source_x))
    needed = round(crystal.nucleation_time / dt) + 1  # ends of steps, the first of which is at 0
    for step in range(1, steps + 1):
        if len(x):
            tau = stress + shear_stress(crystal, x[:, None] - x, y[:, None] - y) @ sign
            move = sign * np.clip(tau, -max_speed, max_speed) * dt
            move = held_back(crystal, x, y, sign, tau, move)
            x, strain = x + move, strain + sign @ move / crystal.side**2

        tau = modulus * (rate * step * dt - strain)
        tau += shear_stress(crystal, source_x[:, None] - x, source_y[:, None] - y) @ sign
        heading = np.sign(tau) * (np.abs(tau) >= crystal.source_strength)
        above = np.where(above * heading > 0, above, 0) + heading

        while len(x):
            dx, dy = nearest(crystal, x - x[:, None]), nearest(crystal, y - y[:, None])
            square = np.where(sign != sign[:, None], dx * dx + dy * dy, np.inf)
            i, j = np.unravel_index(square.argmin(), square.shape)
            if square[i, j] >= crystal.annihilation**2:
                break
            strain += sign[i] * dx[i, j] / crystal.side**2
            x, y, sign = (np.delete(column, [i, j]) for column in (x, y, sign))

        for k in np.flatnonzero(np.abs(above) >= needed):
            half = heading[k] * width[k] / 2
            x, y = np.append(x, source_x[k] + [half, -half]), np.append(y, [source_y[k]] * 2)
            sign, above[k] = np.append(sign, [1, -1]), heading[k]
            strain += 2 * half / crystal.side**2

        stress = modulus * (rate * step * dt - strain)
        curves.append((stress, strain, len(x)))
    return Curves(*np.transpose(curves))
