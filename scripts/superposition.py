"""A bent beam by the field's usual method, which shares no code with jaxdd.

That is the superposition of Van der Giessen and Needleman (1995): the dislocations' fields in the
infinite crystal, in NumPy, plus a finite-element solution by scikit-fem that mends the boundary
conditions at every step. It checks jaxdd's specimens, and is the baseline for their speed.
Lengths are in b and stresses in D. The beam's middle is the origin.
"""

import copy
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse
import skfem
from scipy.sparse.linalg import splu
from skfem.models.elasticity import linear_elasticity

_PAIRS_AT_ONCE = 2**14  # which fit the cache


def stress_of(places: np.ndarray, burgers: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return σxx, σxy and σyy at points, of edges with a core of 1 b in the infinite crystal."""
    found, (bx, by) = np.zeros((3, len(points))), burgers.T.copy()
    xs, ys, step = *places.T.copy(), _PAIRS_AT_ONCE // max(len(places), 1) + 1
    for k in range(0, len(points) if len(places) else 0, step):
        x, y = points[k : k + step, :1] - xs, points[k : k + step, 1:] - ys
        x2, y2 = x * x, y * y
        inverse = 1 / (x2 + y2 + 1)
        squared = inverse * inverse
        shear, trace = (x2 - y2) * squared, 2 * (inverse + squared)
        odd_in_x, odd_in_y = x * (shear + squared), y * (shear - squared)
        across, along = odd_in_y @ bx, odd_in_x @ by
        found[0, k : k + step] = along - across - (y * trace) @ bx
        found[1, k : k + step] = odd_in_x @ bx + odd_in_y @ by
        found[2, k : k + step] = across - along + (x * trace) @ by
    return found


def shift_along_x(
    places: np.ndarray, planes: np.ndarray, signs: np.ndarray, points: np.ndarray, nu: float
) -> np.ndarray:
    """Return ux at points. Each edge's cut runs backward along the direction of its plane."""
    tx, ty = planes.T
    dx, dy = points[:, :1] - places[:, 0], points[:, 1:] - places[:, 1]
    x, y = dx * tx + dy * ty, dy * tx - dx * ty
    square = x * x + y * y
    along = np.arctan2(y, x) + x * y / (2 * (1 - nu) * square)
    across = -((1 - 2 * nu) * np.log(square) + (x * x - y * y) / square) / (4 * (1 - nu))
    return (along @ (signs * tx) - across @ (signs * ty)) / (2 * np.pi)


class Beam:
    """Quadratic elements, with ends that stay straight and bear no shear and no net force."""

    def __init__(self, length: float, height: float, nu: float, elements: tuple[int, int]) -> None:
        self.nu, self.half, self.counts = nu, np.array([length, height]) / 2, np.array(elements)
        lines = (np.linspace(-h, h, n + 1) for h, n in zip(self.half, elements, strict=True))
        mesh, self.element = skfem.MeshQuad.init_tensor(*lines), skfem.ElementQuad2()
        self.basis = basis = skfem.Basis(mesh, skfem.ElementVector(self.element))
        self.shear = 2 * np.pi * (1 - nu)
        self.lame = 2 * self.shear * nu / (1 - 2 * nu)
        self.stiffness = linear_elasticity(self.lame, self.shear).assemble(basis).tocsr()
        self._prepare_boundary(skfem.FacetBasis(mesh, basis.elem, intorder=5))
        self._prepare_ends()
        corners = mesh.p[:, mesh.t]
        self.cell_at = np.empty(elements, int)
        self.cell_at[tuple(self._cells(corners.mean(axis=1).T).T)] = np.arange(mesh.nelements)
        self.origins = corners[:, 0].T
        self.to_local = np.linalg.inv((corners[:, [1, 3]] - corners[:, :1]).transpose(2, 0, 1))

    def _prepare_boundary(self, facets: skfem.FacetBasis) -> None:
        """Build the matrix from tractions at the Gauss points to nodal forces."""
        self.gauss = np.asarray(facets.global_coordinates()).reshape(2, -1).T
        self.normals = np.asarray(facets.normals).reshape(2, -1)
        values = np.stack([np.asarray(each[0]) * facets.dx for each in facets.basis])
        rows = np.broadcast_to(facets.element_dofs[:, None, :, None], values.shape)
        columns = np.broadcast_to(np.arange(values[0].size).reshape(values.shape[1:]), values.shape)
        self.to_forces = scipy.sparse.csr_array(
            (values.ravel(), (rows.ravel(), columns.ravel())), (self.basis.N, values[0].size)
        )

    def _prepare_ends(self) -> None:
        """Factorise for the free values: those off the ends, and the shift of the right end."""
        (x, _), (along, self.upward) = self.basis.doflocs, self.basis.split_indices()
        self.ends = along[np.isclose(abs(x[along]), self.half[0])]
        self.end_points = self.basis.doflocs[:, self.ends].T
        self.right = self.ends[self.end_points[:, 0] > 0]
        free = np.setdiff1d(np.arange(self.basis.N), [*self.ends, self.upward[0]])
        rows = np.append(free, self.right)
        columns = np.append(np.arange(len(free)), np.full(len(self.right), len(free)))
        self.spread = scipy.sparse.csr_array(
            (np.ones(len(rows)), (rows, columns)), (self.basis.N, len(free) + 1)
        )
        reduced = (self.spread.T @ self.stiffness @ self.spread).tocsc()
        self.solve = splu(reduced, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
        self.of_ends, self.on_right = self.stiffness[:, self.ends], self.stiffness[self.right]

    def _cells(self, points: np.ndarray) -> np.ndarray:
        return np.clip(((points / self.half + 1) / 2 * self.counts).astype(int), 0, self.counts - 1)

    def correction(
        self, stress: np.ndarray, shifts: np.ndarray, turn: float
    ) -> tuple[np.ndarray, float]:
        """Return the displacement to add, and the moment, when each end has turned so far.

        The dislocations have this `stress` at the Gauss points, and these `shifts` on the ends.
        """
        (xx, xy, yy), (nx, ny), (x, y) = stress, self.normals, self.end_points.T
        forces = -self.to_forces @ np.concatenate([xx * nx + xy * ny, xy * nx + yy * ny])
        # The Gauss points miss a part of the traction of a dislocation that is close to them.
        forces[self.upward] -= forces[self.upward].mean()
        given = -np.sign(x) * turn * y - shifts
        moves = self.spread @ self.solve(self.spread.T @ (forces - self.of_ends @ given))
        moves[self.ends] += given
        return moves, -(self.on_right @ moves - forces[self.right]) @ y[x > 0]

    def stress(self, moves: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return σxx, σxy and σyy of a displacement at points."""
        cells = self.cell_at[tuple(self._cells(points).T)]
        to_local = self.to_local[cells]
        local = np.einsum("pij,pj->ip", to_local, points - self.origins[cells])
        slopes = np.stack([self.element.lbasis(local, k)[1] for k in range(9)])
        nodal = moves[self.basis.element_dofs[:, cells]].reshape(9, 2, -1)
        (xx, xy), (yx, yy) = np.einsum(
            "aip,pij->ajp", np.einsum("nap,nip->aip", nodal, slopes), to_local
        )
        pressure = self.lame * (xx + yy)
        return np.stack([2 * xx, xy + yx, 2 * yy]) * self.shear + [[1], [0], [1]] * pressure


class Rules(NamedTuple):
    """Of the motion, in plain numbers."""

    dt: float
    max_speed: float
    nucleation_time: float
    annihilation: float


class Crystal:
    """The dislocations and the sources in a beam. Each dislocation glides on its source's plane."""

    def __init__(self, beam: Beam, sites: tuple[np.ndarray, ...], rules: Rules) -> None:
        self.beam, self.rules, (self.sources, degrees, self.strengths) = beam, rules, sites
        self.planes = np.column_stack([np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))])
        heights = self.sources[:, 1] * self.planes[:, 0] - self.sources[:, 0] * self.planes[:, 1]
        self.plane_numbers = np.unique(
            [degrees, heights.round(2) + 0.0], axis=1, return_inverse=True
        )[1]
        with np.errstate(divide="ignore"):
            ways = (np.array([[[-1]], [[1]]]) * beam.half - self.sources) / self.planes
        self.limits = ways.min(axis=0).max(axis=1), ways.max(axis=0).min(axis=1)
        # Of each dislocation: its source, how far it is from that, and its sign.
        self.origin, self.way, self.sign = np.zeros(0, int), np.zeros(0), np.zeros(0)
        self.clocks, self.slip_steps = np.zeros(len(degrees)), np.zeros(len(beam.ends))
        self.shear = np.zeros(0)  # on each dislocation
        self.nucleations: list[tuple[int, int]] = []  # the step and the source of each

    def in_beam(self, beam: Beam) -> Self:
        """Return a copy on another mesh. No plane may meet an end, so that each shifts as one."""
        new, is_right = copy.copy(self), self.beam.end_points[:, 0] > 0
        left, right = self.slip_steps[~is_right][0], self.slip_steps[is_right][0]
        new.beam, new.slip_steps = beam, np.where(beam.end_points[:, 0] > 0, right, left)
        new.nucleations = list(self.nucleations)
        return new

    def resolved(self, turn: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the shear stress on the dislocations and on the sources, and the moment."""
        beam, planes, n = self.beam, self.planes[self.origin], len(self.way)
        places = self.sources[self.origin] + self.way[:, None] * planes
        inner = np.vstack([places, self.sources])
        stress = stress_of(places, self.sign[:, None] * planes, np.vstack([inner, beam.gauss]))
        shifts = shift_along_x(places, planes, self.sign, beam.end_points, beam.nu)
        moves, moment = beam.correction(stress[:, len(inner) :], shifts + self.slip_steps, turn)
        xx, xy, yy = stress[:, : len(inner)] + beam.stress(moves, inner)
        c, s = np.vstack([planes, self.planes]).T
        shear = (yy - xx) * c * s + xy * (c * c - s * s)
        return shear[:n], shear[n:], moment

    def _neighbours(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the pairs that follow each other on a plane, and their gaps."""
        along = self.way + np.sum(self.sources * self.planes, axis=1)[self.origin]
        order = np.lexsort([along, self.plane_numbers[self.origin]])
        share = np.diff(self.plane_numbers[self.origin[order]]) == 0
        behind, ahead = order[:-1][share], order[1:][share]
        return behind, ahead, along[ahead] - along[behind]

    def glide(self, shear: np.ndarray) -> None:
        """Take a step in which none overtakes another, and remove those that meet or leave."""
        rules, (behind, ahead, gaps) = self.rules, self._neighbours()
        moves = np.clip(self.sign * shear, -rules.max_speed, rules.max_speed) * rules.dt
        forward, backward = np.maximum(moves[behind], 0), np.maximum(-moves[ahead], 0)
        room = np.where(self.sign[behind] == self.sign[ahead], gaps / 2, 0.999 * gaps)
        share = np.minimum(room / np.maximum(forward + backward, 1e-300), 1)
        moves[behind] -= forward * (1 - share)
        moves[ahead] += backward * (1 - share)
        self.way = self.way + moves
        behind, ahead, gaps = self._neighbours()
        is_gone = np.zeros(len(moves), bool)
        meet = (gaps < rules.annihilation) & (self.sign[behind] != self.sign[ahead])
        for pair in zip(behind[meet], ahead[meet], strict=True):
            is_gone[list(pair)] |= not is_gone[list(pair)].any()
        self._remove(is_gone)

    def _remove(self, is_gone: np.ndarray) -> None:
        """Remove those that are marked or outside. One that leaves forward has cut the beam."""
        low, high = (each[self.origin] for each in self.limits)
        for k in np.flatnonzero((self.way >= high) & ~is_gone):
            tx, ty = self.planes[self.origin[k]]
            dx, dy = (self.beam.end_points - self.sources[self.origin[k]]).T
            self.slip_steps += self.sign[k] * tx * np.sign(dy * tx - dx * ty) / 2
        stays = ~is_gone & (self.way > low) & (self.way < high)
        self.origin, self.way, self.sign = self.origin[stays], self.way[stays], self.sign[stays]

    def nucleate(self, shear: np.ndarray, step: int) -> bool:
        """Run the sources' clocks, which have the sign of their stress. Return if any fired."""
        sense = np.sign(shear) * (abs(shear) >= self.strengths)
        self.clocks = np.where(sense * self.clocks > 0, self.clocks, 0) + sense
        fires = np.flatnonzero(
            abs(self.clocks) * self.rules.dt > self.rules.nucleation_time * (1 + 1e-9)
        )
        self.clocks[fires], halves = 0, sense[fires] / self.strengths[fires] / 2
        self.nucleations += [(step, source) for source in fires]
        self.origin = np.concatenate([self.origin, fires, fires])
        self.way = np.concatenate([self.way, halves, -halves])
        self.sign = np.concatenate([self.sign, np.ones(len(fires)), -np.ones(len(fires))])
        self._remove(np.zeros(len(self.way), bool))
        return bool(len(fires))


def bend(crystal: Crystal, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take a step to each turn of the ends. Return the moments, and the numbers of dislocations."""
    found = np.zeros((2, len(turns)))
    for step, turn in enumerate(turns):
        crystal.glide(crystal.shear)
        crystal.shear, on_sources, moment = crystal.resolved(turn)
        if crystal.nucleate(on_sources, step):
            crystal.shear, _, moment = crystal.resolved(turn)
        found[:, step] = moment, len(crystal.way)
    return found[0], found[1]
