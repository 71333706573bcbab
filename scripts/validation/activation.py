"""The yield stress of crystals with thermal activation, against the temperature and the rate."""

from functools import partial

import numpy as np
from crystals import METAL
from scipy import constants

import jaxdd as dd
from validation.estimates import mean_and_error
from validation.page import Page, panels, power_of_ten, with_error
from validation.study import Study

ENERGY, FREQUENCY = 2.0, 1e11  # in eV, and per second
BY_TEMPERATURE = [(kelvin, 1e-3) for kelvin in (100, 200, 300, 400, 500)]
BY_RATE = [(300, 10.0**power) for power in range(-3, 3)]


def yield_stresses(study: Study, kelvin: float, rate: float) -> np.ndarray:
    """In MPa, of the same crystals with the same random numbers at each temperature and rate."""
    crystal = dd.Crystal(
        METAL,
        "0.4 µm" if study.is_trial else "0.8 µm",
        obstacle_density="600 /µm²",
        temperature=kelvin,
        activation_energy=ENERGY,
        members=2 if study.is_trial else 8,
    )
    shear = dd.Spring(f"{METAL.shear_modulus} Pa", f"{rate} /s", until_strain=0.00201)
    run = partial(dd.deform, crystal, shear, max_steps=100_000, history=2000)
    return np.asarray(METAL.to(study.stored(f"heat-{kelvin}-{rate:g}", run).yield_stress(), "MPa"))


def report(study: Study, page: Page) -> None:
    series = (BY_TEMPERATURE[2:4], BY_RATE[::5]) if study.is_trial else (BY_TEMPERATURE, BY_RATE)
    found = {case: yield_stresses(study, *case) for case in dict.fromkeys([*series[0], *series[1]])}

    def help_of_heat(kelvin: float, rate: float) -> float:
        """The barrier that heat overcomes in the time of a unit of strain, over the whole one."""
        return constants.k / constants.eV * kelvin * np.log(FREQUENCY / rate) / ENERGY

    rows = [
        [
            kelvin,
            power_of_ten(rate),
            *(with_error(*mean_and_error(each)) for each in (stress, stress - found[300, 1e-3])),
        ]
        for (kelvin, rate), stress in found.items()
    ]
    head = ["Temperature (K)", "Rate (/s)", "0.2% yield stress (MPa)"]
    page.put_table(
        "activation", [*head, "Less that at 300 K and 10⁻³ /s, crystal by crystal"], rows
    )

    figure, axes = panels(1, 3, sharey=True)
    for k, cases in enumerate(series):
        means, errors = np.transpose([mean_and_error(found[case]) for case in cases])
        axes[k].errorbar([case[k] for case in cases], means, errors, fmt=f"C{k}o-", capsize=2)
        axes[2].errorbar(
            [help_of_heat(*case) for case in cases], means, errors, fmt=f"C{k}o", capsize=2
        )
    axes[0].set(xlabel="temperature (K), at $10^{-3}$ /s", ylabel="yield stress (MPa)")
    axes[1].set(xlabel="shear rate (/s), at 300 K", xscale="log")
    axes[2].set(xlabel="kT ln(frequency/rate) / activation energy")
    page.put_figure("activation", figure)
