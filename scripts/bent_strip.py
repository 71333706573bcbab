"""The bent strip of Cleveringa, Van der Giessen and Needleman, Int. J. Plasticity 15 (1999) 837."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import superposition

import jaxdd as dd

METAL = dd.Material(
    shear_modulus=70e9 / (2 * 1.33), poisson_ratio=0.33, burgers_length=0.25e-9, drag=1e-4
)
LENGTH, HEIGHT = 48_000.0, 16_000.0  # 12 by 4 µm, in b
PLANE_SPACING, SOURCES = 100.0, 808
LAST_TURN = 0.0175  # of each end
ENDS = [dd.Platen("left", turn=-1, free="x"), dd.Platen("right", turn=1, free="x")]
PUBLISHED_STEP = dd.FixedStep("0.5 ns", max_speed="20 m/s")


class Sites(NamedTuple):
    """The sources of one strip, in plain numbers."""

    positions: np.ndarray
    degrees: np.ndarray
    strengths: np.ndarray


def sites_of(seed: int, systems: Sequence[float] = (30, 150, 90), scale: float = 1.0) -> Sites:
    """Scatter sources over the planes that meet neither end, in a strip `scale` times as large."""
    random, length, height = np.random.default_rng(seed), scale * LENGTH, scale * HEIGHT
    degrees = np.resize(systems, round(SOURCES * scale**2)).astype(float)
    sine, cosine = np.sin(np.deg2rad(degrees)), np.cos(np.deg2rad(degrees))
    # All planes cross the neutral axis within this stretch around the middle.
    stretch, pitch = length - height / np.tan(np.pi / 6), PLANE_SPACING / sine
    planes = np.floor(stretch / pitch)
    crossings = (random.integers(planes) - (planes - 1) / 2) * pitch
    heights = height * (random.random(len(degrees)) - 0.5)
    strengths = METAL.number("1 MPa") * np.maximum(random.normal(50, 10, len(degrees)), 10)
    return Sites(
        np.column_stack([crossings + heights * cosine / sine, heights]), degrees, strengths
    )


def strip(elements: int = 192, scale: float = 1.0, members: int | None = None) -> dd.System:
    """Return the empty strip, with its middle at the origin."""
    corners = scale * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]) * (LENGTH / 2, HEIGHT / 2)
    nothing = np.zeros((0, 2) if members is None else (members, 0, 2))
    return dd.System(nothing, nothing, dd.Specimen(corners, elements=elements), 1.0, material=METAL)


def mechanisms(sites: Sites, own_dipole: str = "reverses") -> list[Any]:
    positions, degrees, strengths = sites
    time = METAL.number("10 ns")
    sources = dd.Sources(positions, strengths, time, slip_degrees=degrees, own_dipole=own_dipole)
    return [sources, dd.Annihilation(6.0)]


def bending(to_turn: float = LAST_TURN) -> dd.Displace:
    """Turn each end at 500 /s. The rotation of a run is that of one end against the other."""
    return dd.Displace("1000 rad/s", to=2 * to_turn)


def relative_moment(moment: Any, scale: float = 1.0) -> Any:
    """Divide by ⅔ · 50 MPa · (h/2)², as the paper does."""
    return np.asarray(moment) / (METAL.number("50 MPa") * (scale * HEIGHT) ** 2 / 6)


def with_finite_elements(
    sites: Sites, to_turn: float = LAST_TURN, scale: float = 1.0, mesh: tuple[int, int] = (36, 12)
) -> tuple[Any, np.ndarray]:
    """Return the empty strip of `superposition.py`, and the turn after each published step.

    The default mesh has as many nodes on its outline as `strip` has elements.
    """
    beam = superposition.Beam(scale * LENGTH, scale * HEIGHT, METAL.poisson_ratio, mesh)
    rules = superposition.Rules(*map(METAL.number, ("0.5 ns", "20 m/s", "10 ns")), 6.0)
    per_step = 500 * 0.5e-9
    turns = per_step * np.arange(1, round(to_turn / per_step) + 1)
    return superposition.Crystal(beam, sites, rules), turns


def by_finite_elements(*strip: Any) -> tuple[Any, ...]:
    """Bend a strip that has the arguments of `with_finite_elements`.

    Returns:
        After each step the turn of an end, the moment and the number of dislocations. Then the
        step and the source of each nucleation.
    """
    crystal, turns = with_finite_elements(*strip)
    return turns, *superposition.bend(crystal, turns), crystal.nucleations
