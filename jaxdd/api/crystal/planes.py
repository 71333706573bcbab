"""Slip planes, and random points on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxdd.api.crystal.shape import Grains, Shape
from jaxdd.base.rounding import without_last_bits
from jaxdd.model.burgers import slip_vectors

_MOST_DRAWS = 1000
# Once so many points were tried and no more than so few had room, the rest will not find any.
_ENOUGH_TRIES, _TOO_FEW = 20_000, 10
_NEAREST_SEGMENTS, _PAIRS_AT_ONCE = 32, 2**20


class Points(NamedTuple):
    positions: np.ndarray
    degrees: np.ndarray  # of the plane of each


def directions_of(degrees: Any) -> Any:
    return slip_vectors(degrees)[1]


def _on_planes(points: np.ndarray, along: np.ndarray, spacing: Any) -> np.ndarray:
    normal = along[:, ::-1] * [-1, 1]
    plane = np.floor(np.sum(points * normal, axis=1, keepdims=True) / spacing) + 0.5
    return along * np.sum(points * along, axis=1, keepdims=True) + normal * spacing * plane


class EndlessPlanes(NamedTuple):
    """The slip planes of a doubly periodic single crystal, which close on themselves."""

    sides: np.ndarray
    degrees: np.ndarray
    spacing: np.ndarray

    @classmethod
    def joined_up(cls, sides: np.ndarray, degrees: np.ndarray, spacing: float) -> "EndlessPlanes":
        # A whole number of planes must cross each side of the cell.
        normals = np.stack([np.sin(np.deg2rad(degrees)), np.cos(np.deg2rad(degrees))], axis=1)
        per_length = np.round(without_last_bits(normals * sides / spacing)) / sides
        return cls(sides, np.rad2deg(np.arctan2(*per_length.T)), 1 / np.hypot(*per_length.T))

    def scattered(self, random: np.random.Generator, systems: np.ndarray, room: float) -> Points:
        """Pick a random point on a random plane of each of these slip systems.

        `room`, the free length wanted to each side, does not matter on planes without ends.
        """
        points, degrees = random.random((len(systems), 2)) * self.sides, self.degrees[systems]
        return Points(
            _on_planes(points, directions_of(degrees), self.spacing[systems, None]), degrees
        )

    def beside(self, random: np.random.Generator, points: Points) -> np.ndarray:
        """Anywhere on the plane of each point, within one crossing of the cell."""
        along = directions_of(points.degrees)
        crossing = 1 / np.max(np.abs(along) / self.sides, axis=1, keepdims=True)
        return points.positions + along * crossing * (random.random((len(along), 1)) - 0.5)


@dataclass(frozen=True)
class BoundedPlanes:
    """Slip planes that end at surfaces or grain boundaries."""

    shape: Shape
    grains: Grains
    degrees: np.ndarray
    spacing: float

    def scattered(self, random: np.random.Generator, systems: np.ndarray, room: float) -> Points:
        from scipy.spatial import KDTree

        shape, grains = self.shape, self.grains
        centres = shape.with_images(grains.centres)
        nearest, left = KDTree(centres).query, np.arange(len(systems))
        found = Points(np.zeros((len(systems), 2)), np.zeros(len(systems)))
        tries = 0
        for _ in range(_MOST_DRAWS):
            if not len(left):
                return found
            if tries >= _ENOUGH_TRIES and len(systems) - len(left) <= _TOO_FEW:
                break
            tries += len(left)
            points = shape.spread(random.random((len(left), 2)))
            grain = nearest(points)[1] * (len(grains.segments) > 0)
            degrees = self.degrees[systems[left]] + grains.degrees[grain % len(grains.centres)]
            along = directions_of(degrees)
            points = centres[grain] + _on_planes(points - centres[grain], along, self.spacing)
            stays = nearest(points)[1] * (len(grains.segments) > 0) == grain
            points = shape.wrapped(points)
            behind, ahead = self._chords(points, along)
            fits = stays & shape.allows(points, along) & (behind < -room) & (ahead > room)
            found.positions[left[fits]], found.degrees[left[fits]] = points[fits], degrees[fits]
            left = left[~fits]
        raise ValueError(
            f"The slip planes of this crystal have no room for a dipole {2 * room:.4g} b wide, as "
            "its sources emit; make the crystal or its grains larger, the plane_spacing "
            "smaller, or the sources stronger."
        )

    def beside(self, random: np.random.Generator, points: Points) -> np.ndarray:
        """Anywhere on the plane of each point, within its grain."""
        along = directions_of(points.degrees)
        behind, ahead = self._chords(points.positions, along)
        return points.positions + along * random.uniform(behind, ahead, len(along))[:, None]

    def _chords(self, points: np.ndarray, along: np.ndarray) -> np.ndarray:
        """Return where each plane ends; or half way round, if it runs on along a period."""
        ends = self.shape.chords(points, along)
        if len(self.grains.segments):
            segments, tree, half_length = self._boundaries
            left, count = np.arange(len(points)), min(_NEAREST_SEGMENTS, len(segments))
            while len(left):
                rows, left = np.split(left, [max(_PAIRS_AT_ONCE // count, 1)])
                distances, near = tree.query(points[rows], np.arange(1, count + 1))
                ends[:, rows] = _cut_short(ends[:, rows], points[rows], along[rows], segments[near])
                may_meet_others = np.abs(ends[:, rows]).max(axis=0) + half_length > distances[:, -1]
                if count < len(segments) and may_meet_others.any():
                    left = np.append(left, rows[may_meet_others])
                    count = min(4 * count, len(segments))
        return np.where(np.isinf(ends), np.sign(ends) * self.shape.sides[0] / 2, ends)

    @cached_property
    def _boundaries(self) -> tuple[np.ndarray, Any, float]:
        """The segments with their images, a tree of their middles, and the longest half of one."""
        from scipy.spatial import KDTree

        segments = self.shape.with_images(self.grains.segments)
        half_length = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1).max() / 2
        return segments, KDTree(segments.mean(axis=1)), half_length


def _cut_short(
    ends: np.ndarray, points: np.ndarray, along: np.ndarray, segments: np.ndarray
) -> np.ndarray:
    """Move the (2, N) `ends` of N lines in to the first of their (N, K, 2, 2) `segments`."""
    starts, (ux, uy) = segments[:, :, 0], along.T
    (tx, ty), (dx, dy) = (segments[:, :, 1] - starts).T, (starts - points[:, None]).T
    with np.errstate(divide="ignore", invalid="ignore"):
        way, part = np.stack([dx * ty - dy * tx, dx * uy - dy * ux]) / (ux * ty - uy * tx)
    meets = (part >= 0) & (part <= 1)
    behind = way.max(axis=0, where=meets & (way <= 0), initial=-np.inf)
    ahead = way.min(axis=0, where=meets & (way >= 0), initial=np.inf)
    return np.stack([np.maximum(ends[0], behind), np.minimum(ends[1], ahead)])
