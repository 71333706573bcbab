"""The stress at which a source's pile-ups break through two obstacles."""

from functools import partial

import numpy as np
from crystals import METAL
from scipy.optimize import root

import jaxdd as dd
from jaxdd.plot.style import COLOURS
from validation.page import Page, panels
from validation.study import Study

SOURCE = METAL.number("50 MPa")
SPACINGS = (0.25, 0.5, 1, 2, 4)  # µm
STRENGTHS = (150, 300, 600)  # MPa
RATE = 1e-13  # so slow that the pile-ups are at rest


def in_continuum(spacing: np.ndarray, obstacle: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Two cracks, which close smoothly towards the source and hold it at its strength."""
    return np.sqrt(source**2 + 8 * obstacle / spacing)


def discrete(spacing: float, obstacle: float, source: float) -> float:
    """From the equilibria of one dipole, two, and so on, without any dynamics."""
    half, emitted_at = spacing / 2, source
    for n in range(1, 1000):

        def imbalance(logarithms: np.ndarray, breaks: bool, n: int = n) -> np.ndarray:
            stress, x = np.exp(logarithms[0]), half * np.exp(-np.cumsum(np.exp(logarithms[1:])))
            x = np.append(half, x)
            apart = x[:, None] - x + np.diag(np.full(n, np.inf))
            force = stress + np.sum(1 / apart - 1 / (x[:, None] + x), axis=1)
            first = force[0] - obstacle if breaks else stress - np.sum(2 / x) - source
            return np.append(first, force[1:]) * half

        guess = np.log(np.append(emitted_at, np.arange(1, n) / (half * emitted_at * n)))
        breaking, emitting = (root(imbalance, guess, (b,), "lm", tol=1e-13) for b in (True, False))
        if max(np.abs(each.fun).max() for each in (breaking, emitting)) > 1e-6:
            raise RuntimeError(f"No equilibrium of {n} dipoles was found.")
        if breaking.x[0] < emitting.x[0]:
            return max(np.exp(breaking.x[0]), emitted_at)
        emitted_at = np.exp(emitting.x[0])
    raise RuntimeError("The pile-ups hold a thousand dipoles.")


def loading(spacing: np.ndarray, obstacle: np.ndarray, source: float) -> partial[dd.Evolution]:
    """Of a member for each spacing and strength, until a dipole is far beyond the obstacles."""
    start = dd.System(np.zeros((len(spacing), 0, 2)), np.zeros((0, 2)))
    places = spacing[:, None, None] * np.array([[-0.5, 0], [0.5, 0]])
    # A dipole of just b/strength would fall back, since the stress is least beside the source.
    sources = dd.Sources([[0.0, 0.0]], source, time=1e5, width=1.2 / source)
    mechanisms = sources, dd.Obstacles(places, obstacle[:, None])
    ramp = dd.Ramp(RATE, until_strain=100)
    return partial(dd.deform, start, ramp, mechanisms=mechanisms, area=spacing)


def report(study: Study, page: Page) -> None:
    spacings = SPACINGS[:2] if study.is_trial else SPACINGS
    micrometres, megapascals = (grid.ravel() for grid in np.meshgrid(spacings, STRENGTHS))
    spacing, obstacle = micrometres * METAL.number("1 µm"), megapascals * METAL.number("1 MPa")
    ours = study.stored("pile-ups", loading(spacing, obstacle, SOURCE)).end_stress
    exact = [discrete(*each, SOURCE) for each in zip(spacing, obstacle, strict=True)]
    found = METAL.to(np.array([ours, exact, in_continuum(spacing, obstacle, SOURCE)]), "MPa")
    found = found.reshape(3, len(STRENGTHS), len(spacings))
    rows = [
        [f"{strength} MPa", *(" / ".join(f"{x:.1f}" for x in each) for each in found[:, k].T)]
        for k, strength in enumerate(STRENGTHS)
    ]
    page.put_table("pile-ups", ["Obstacles", *(f"L = {length:g} µm" for length in spacings)], rows)

    figure, ax = panels(1, 1)
    lengths = np.geomspace(spacings[0] / 1.2, spacings[-1] * 1.2, 100)
    for strength, points, colour in zip(STRENGTHS, found[0], COLOURS, strict=False):
        theory = in_continuum(
            lengths * METAL.number("1 µm"), METAL.number(f"{strength} MPa"), SOURCE
        )
        ax.plot(lengths, METAL.to(theory, "MPa"), color=colour, lw=1)
        ax.plot(spacings, points, "o", color=colour, label=f"{strength} MPa")
    ax.set(
        xscale="log", xlabel="spacing of the obstacles (µm)", ylabel="yield stress (MPa)", ylim=0
    )
    ax.set_xticks(spacings, list(map(str, spacings)))
    ax.minorticks_off()
    ax.legend(title="obstacles", frameon=False)
    page.put_figure("pile-ups", figure)
