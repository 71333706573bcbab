"""The tractions that grips and platens can exert on the faces of a specimen, as a few modes."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdd.elasticity.cells.specimen.boundary import Boundary
from jaxdd.elasticity.cells.specimen.statics import modes_of_forces, moments_of

_dot = partial(jnp.dot, precision="highest")
_ELEMENTS_PER_WAVE = 2  # for each half wave of V; the wall could not resolve shorter ones


class Face(NamedTuple):
    """A loaded face."""

    name: str
    holds: str  # which tractions hold it: "all", "normal" or "none"
    free: Sequence[str]  # those of "x", "y" and "turn" in which they have no resultant


class Tractions:
    """H patterns of forces on the elements: those that hold each face, and then the given `stress`.

    Along a held face, the resultant is a line plus sines of the element's number. The elements
    crowd toward its ends, and so do these waves, which thus follow the singular tractions there.

    Attributes:
        lengths: of the faces.
        modes: the patterns as `Modes`.
        given: (H,), which picks the pattern of the given stress.
        resultants: (H, faces, 3): the force of each on each face, and its moment about the middle.
    """

    def __init__(self, boundary: Boundary, faces: Sequence[Face], stress: Array) -> None:
        self._boundary, self._faces, dtype = boundary, faces, boundary.starts.dtype
        sides, h = dict(boundary.layout.faces), boundary.segments.length
        self._belongs = np.array([np.isin(boundary.elements.side, sides[f.name]) for f in faces])
        parts = self._belongs.astype(dtype) * h[None]
        self.lengths = parts.sum(axis=1)
        centres = _dot(parts, boundary.middles) / self.lengths[:, None]
        self._arms = boundary.middles[None] - centres[:, None]

        held = [
            each for pair in zip(faces, self._belongs, strict=True) for each in self._holding(*pair)
        ]
        given = _dot(parts.T, jnp.asarray(stress))[None]
        has_stress = any(face.holds == "none" for face in faces)
        forces = jnp.concatenate([*held, given[: int(has_stress)]])
        last, self._section = len(forces) - 1, None
        if boundary.layout.periodic:
            # Its periodicity keeps a layer from turning, and a grip keeps it from stretching.
            section = np.eye(2, dtype=dtype)[int(all(face.holds != "all" for face in faces)) :]
            self._section = np.vstack([np.zeros((len(forces), 2), dtype), section])
            forces = jnp.concatenate([forces, jnp.zeros((len(section), *forces.shape[1:]), dtype)])
        self.given = (np.arange(len(forces)) == last).astype(dtype)
        self._forces, self.modes = forces, modes_of_forces(boundary, forces, self._section)
        x, y = self._arms[..., 0], self._arms[..., 1]
        rigid = jnp.stack(
            [jnp.stack(u, axis=-1) for u in ((1 + 0 * x, 0 * x), (0 * x, 1 + 0 * x), (-y, x))], 1
        )
        self.resultants = self._work_on(rigid.reshape(-1, *rigid.shape[2:]), 3).reshape(
            -1, len(faces), 3
        )

    def _holding(self, face: Face, belongs: np.ndarray) -> list[Array]:
        """Return the (patterns, M, 2) forces with which each unbroken run of a face is held."""
        boundary, rows = self._boundary, np.flatnonzero(belongs)
        cosine, sine, h, _ = boundary.segments
        normals, axes = jnp.stack([sine, -cosine], axis=1), np.eye(2, dtype=h.dtype)[:, None]
        directions = {"all": list(axes), "normal": [normals], "none": []}[face.holds]
        breaks = (np.diff(rows) > 1) | (np.diff(boundary.elements.chain[rows]) != 0)
        found = []
        for run in np.split(rows, np.flatnonzero(breaks) + 1):
            waves = np.arange(1, len(run) // _ELEMENTS_PER_WAVE + 1)[:, None]
            sines = np.zeros((len(waves), len(belongs)), h.dtype)
            sines[:, run] = np.diff(np.sin(np.pi * waves * np.linspace(0, 1, len(run) + 1)))
            even = jnp.where(np.isin(np.arange(len(belongs)), run), h, 0)
            shares = jnp.vstack([even[None] / even.sum(), sines])
            found += [shares[..., None] * each[None] for each in directions]
        return found

    def _work_on(self, moves: Array, each: int = 1) -> Array:
        """Return (H, K): the work on (K, M, 2) displacements; `each` has a row for each face."""
        masked = jnp.where(np.repeat(self._belongs, each, axis=0)[..., None], moves, 0)
        return _dot(self._forces.reshape(len(self._forces), -1), masked.reshape(len(moves), -1).T)

    def balance(self) -> Array:
        """Return the rows whose product with the amplitudes must vanish: net forces and moments."""
        scales = jnp.asarray([1, 1, 1 / self.lengths.max()], self.lengths.dtype)
        net = jnp.column_stack([self._forces.sum(axis=1), moments_of(self._boundary, self.modes)])
        free = np.array([[k in face.free for k in ("x", "y", "turn")] for face in self._faces])
        return jnp.vstack(
            [(net * scales[None]).T, (self.resultants * scales[None, None])[:, free].T]
        )

    def work(self, move: Array, turn: Array, stretch: Array) -> Array:
        """Return the work of each pattern on the prescribed motion of the held faces."""
        chords = _dot(self._belongs.astype(self.lengths.dtype), self._boundary.spans)
        squares = jnp.maximum(jnp.sum(chords**2, axis=1), 1e-6 * self.lengths**2)
        along = jnp.sum(self._arms * chords[:, None], axis=2) * (stretch / squares)[:, None]
        work = self._work_on(along[..., None] * chords[:, None]).sum(axis=1)
        work += jnp.sum(self.resultants * jnp.column_stack([move, turn])[None], axis=(1, 2))
        if self._section is None:
            return work
        first_grip = int(np.argmax([face.holds == "all" for face in self._faces]))
        return work + self._section[:, 0] * stretch[first_grip] * self._boundary.periods[0]


def smallest_solution(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Solve linear conditions, some of which may repeat others or say nothing.

    Also return the projector onto the changes that they allow.
    """
    inverse = jnp.linalg.pinv(matrix, rtol=jnp.finfo(matrix.dtype).eps ** 0.6)
    identity = jnp.eye(matrix.shape[1], dtype=matrix.dtype)
    return _dot(inverse, right), identity - _dot(inverse, matrix)
