"""The mean time of escape under thermal noise, beside Kramers's rate from `dd.barrier`."""

from functools import partial

import numpy as np
from scipy.integrate import cumulative_trapezoid

import jaxdd as dd
from validation.estimates import mean_and_error
from validation.page import Page, with_error
from validation.study import Study

HEIGHT = 10.0
CASES = ((5, 400), (7, 64))  # the barrier over kT, and the members


def dipoles(x: float, members: int | None = None) -> dd.System:
    positions, burgers = np.array([[x, HEIGHT], [0, 0]]), np.array([[1.0, 0], [-1, 0]])
    shape = (2, 2) if members is None else (members, 2, 2)
    return dd.System(np.broadcast_to(positions, shape), np.broadcast_to(burgers, shape))


def exact_time(kT: float) -> float:
    """The mean time of first passage across the flip. The dipole's width diffuses at 2kT."""
    x = np.linspace(-100 * HEIGHT, HEIGHT, 200_001)
    square = x * x + HEIGHT**2
    weight = np.exp(-(np.log(square / HEIGHT**2) / 2 + HEIGHT**2 / square - 1) / kT)
    behind, is_on_way = cumulative_trapezoid(weight, x, initial=0), x >= -HEIGHT
    return np.trapezoid(behind[is_on_way] / weight[is_on_way], x[is_on_way]) / (2 * kT)


def report(study: Study, page: Page) -> None:
    flip, rows = dd.barrier(dipoles(-HEIGHT), dipoles(HEIGHT)), []
    for ratio, members in ((5, 4),) if study.is_trial else CASES:
        kT = float(flip.energy) / ratio
        # The strain is the change of the width.
        noisy = partial(dd.evolve, mechanisms=[dd.ThermalNoise(kT, dt=2.0)], area=1.0, history=2)
        flips = partial(noisy, dipoles(-HEIGHT, members), until_strain=2 * HEIGHT, max_steps=10**7)
        run, rate = study.stored(f"kramers-{ratio}", flips), float(flip.rate(kT))
        if np.any(run.end_strain < 0):
            raise RuntimeError("A dipole has widened by as much as a flip would change it.")
        measured = with_error(*mean_and_error(rate * np.asarray(run.end_time)))
        rows.append([ratio, members, measured, f"{rate * exact_time(kT):.3f}"])
    head = ["Barrier over kT", "Runs", "Mean time × Kramers's rate"]
    page.put_table("kramers", [*head, "The same by the exact integral"], rows)
