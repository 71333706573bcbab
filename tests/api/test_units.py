"""Physical units: quantities in, and MPa out."""

import csv
import math

import jax
import numpy as np
import pint
import pytest
import xarray
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from systems import assert_same, dipole

import jaxdd as dd
from jaxdd.elasticity.material import elastic_modulus
from jaxdd.elasticity.metals import METALS

METAL = dd.Material(26.3e9, 0.33, 0.25e-9, 1e-4)
D = 26.3e9 / (2 * math.pi * 0.67)
TIME = 1e-4 / D


@pytest.mark.parametrize(
    ("text", "number"),
    [
        *((text, 8000) for text in ("2 µm", "2 μm", "2um", " 2e3 nm ", "+.002 mm", "8000 b")),
        *((text, 50e6 / D) for text in ("50 MPa", "0.05 GPa", "50 N/mm^2", "500 bar")),
        *((text, 2000 * TIME) for text in ("2000 /s", "2000/s", "2000 1/s", "2 ms^-1", "2 kHz")),
        *((text, 6.25e-6) for text in ("100 /µm²", "1e14 m^-2", "1e14 m⁻²", "1e10 cm**-2")),
        ("-10 ns", -1e-8 / TIME),
        ("20 m/s", 20 * TIME / 0.25e-9),
        ("1 MPa/ns", 1e15 * TIME / D),
        ("1e4 1/(Pa·s)", 1),
        ("0.4 %", 0.004),
        ("7", 7),
    ],
)
def test_a_quantity_in_plain_numbers(text, number):
    assert_allclose(METAL.number(text), number, rtol=1e-13)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((text, "one number with a decimal point") for text in ("2,5 ns", "1 000 ns", "2 ns 3")),
        *((text, "one number") for text in ("9**9**9 ns", "2 ns + 3 ns", "2 (ns", "2 ns\n/s")),
        ("2 nanosecunds", "not defined"),
        ("50 MPa", "must be a time, such as .2 ns., but is 50 MPa, which is a stress"),
        ("3 kg", "must be a time"),
        ("6 b", "must be a time.*which is a length"),
        ("-2 ns", "must be positive"),
        ("1e999 ns", "finite"),
    ],
)
def test_a_wrong_quantity_is_refused_at_once(text, message):
    with pytest.raises(ValueError, match=message):
        dd.Hold(text)


def test_quantities_of_pint_and_the_way_back():
    lengths = pint.UnitRegistry().Quantity(np.array([1.0, 2.0]), "µm")
    assert_allclose(METAL.number(lengths), [4000, 8000])
    assert_allclose(METAL.to([4000, 8000], "nm"), [1000, 2000])
    assert_allclose(METAL.to(TIME, "/s"), 1)
    with pytest.raises(TypeError, match="takes no unit"):
        dd.PeriodicX(lengths[0])
    same = dd.Material("26.3 GPa", "0.33", "2.5 Å", "0.1 mPa·s")
    assert_allclose(list(vars(same).values()), list(vars(METAL).values()), rtol=1e-14)
    with pytest.raises(ValueError, match="shear_modulus must be a stress"):
        dd.Material("26 nm", 0.33, 0.25e-9, 1e-4)


def test_metals_by_name():
    assert (
        dd.Material.named("Al") == dd.Material.named("aluminum") == dd.Material.named("aluminium")
    )
    assert dd.Material.named("copper", drag="1e-4 Pa s").drag == pytest.approx(1e-4)
    with pytest.raises(ValueError, match="did you mean 'nickel'"):
        dd.Material.named("nikel")
    # Lattice constants in Å: b is half a face diagonal in fcc, and half a body diagonal in bcc.
    fcc = {"aluminium": 4.0496, "copper": 3.6146, "nickel": 3.5240}
    bcc = {"iron": 2.8665, "tantalum": 3.3030, "tungsten": 3.1652}
    lengths = {n: a / 2**0.5 for n, a in fcc.items()} | {n: a * 3**0.5 / 2 for n, a in bcc.items()}
    assert {n: 1e10 * dd.Material.named(n).burgers_length for n in METALS} == pytest.approx(
        lengths, 2e-4
    )


def test_elastic_moduli_in_plane_strain():
    shear, tension, biaxial = np.array([[[0, 1], [1, 0]], [[1, 0], [0, 0]], [[1, 0], [0, 1]]])
    young = 2 * 26.3e9 * 1.33
    expected = [26.3e9, young / (1 - 0.33**2), young / (2 * 1.33 * (1 - 2 * 0.33))]
    assert_allclose(D * elastic_modulus(METAL, np.array([shear, tension, biaxial])), expected)


def test_quantities_give_the_run_of_their_plain_numbers():
    start, number = dipole(2.0, 2.0).replace(material=METAL), METAL.number

    def run(value):
        ramp = dd.Ramp(value("100 MPa/ps"), until_time=value("1 ps"))
        friction = dd.GlideThreshold(value("20 MPa"))
        return dd.deform(start, ramp, mechanisms=friction, times=[value("0.5 ps"), value("1 ps")])

    assert_same(run(str), run(number))
    assert_allclose(METAL.to(run(str).stress, "MPa"), [50, 100])
    assert dd.energy(start, "50 MPa") == dd.energy(start, number("50 MPa"))


def test_a_quantity_is_never_taken_for_a_plain_number():
    creep = dd.Creep("50 MPa", until_time=1.0)
    with pytest.raises(ValueError, match=r"stress of Creep is 50 MPa, but .* need a material"):
        dd.deform(dipole(2.0, 2.0), creep)
    with pytest.raises(TypeError):
        jax.jit(lambda protocol: 0.0)(creep)


def test_your_own_mechanism_takes_quantities_by_its_units():
    class Push(dd.Mechanism):
        stress: float
        units = {"stress": "D"}  # noqa: RUF012

        def energy(self, system):
            return -self.stress * (system.positions * system.burgers).sum()

    start = dipole(2.0, 2.0).replace(material=METAL)
    assert_allclose(dd.energy(start, mechanisms=Push("50 MPa")), dd.energy(start, 50e6 / D))


def test_files_tables_and_figures_carry_the_units(tmp_path):
    pair = dipole(2.0, 2.0)
    start = pair.replace(positions=np.stack([pair.positions] * 2), material=METAL)
    dd.deform(start, dd.Ramp("100 MPa/ps", until_time="1 ps"), folder=tmp_path)
    result = dd.read_result(tmp_path)
    assert result[1].system.material == dd.read(tmp_path).replace(core=1.0).material == METAL
    with xarray.open_dataset(tmp_path / "result.nc") as data:
        assert (data.stress.units, data.stress.physical_units) == ("D", "MPa")
        assert_allclose(data.end_stress * data.end_stress.physical_factor, 100)
    data = dd.open_dataset(tmp_path, physical=True)
    assert (data.end_time.units, data.lx.units, data.density.units) == ("ns", "µm", "µm^-2")
    assert_allclose([data.end_time[0], data.lx[0], data.density[0, 0]], [1e-3, 0.01, 2e4])
    assert_allclose(data.total_strain[:, -1] - data.end_strain, 100e6 / 26.3e9)
    with (tmp_path / "summary.csv").open(encoding="utf-8") as file:
        assert_allclose([float(row["end_stress (MPa)"]) for row in csv.DictReader(file)], 100)

    ax = dd.plot.stress_strain(result[0], Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("total strain", "stress (MPa)")
    assert_allclose(ax.lines[-1].get_ydata()[-1], 100)
    ax = dd.plot.configuration(result[0], Figure().subplots())
    ticks = {label.get_text(): label.get_position()[0] for label in ax.get_xticklabels()}
    assert (ax.get_xlabel(), ticks["0.004"]) == ("x (µm)", pytest.approx(16))
    with pytest.raises(ValueError, match="had none"):
        dd.open_dataset(dd.evolve(pair, 1.0), physical=True)
    dd.evolve(start, 1.0, folder=tmp_path / "a")
    with pytest.raises(ValueError, match="other settings: material"):
        dd.evolve(start.replace(material="iron"), 1.0, folder=tmp_path / "a")
