"""Reading and writing."""

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from systems import BOX, SLOTS, assert_same, full_disk

import jaxdd as dd

CLEAN = "0.25 -0.125 1\n-0.5 0.001 -1\n"
TABLE = [[0.25, -0.125], [-0.5, 0.001]]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("utf-32"),
        ("# größe\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n\r\n").replace(" ", "\t").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(" ", ";").replace(".", ",").encode(),
        CLEAN.replace(".", ",").encode(),
        CLEAN.replace(" ", ",").encode(),
        CLEAN.replace(" ", ", ").encode(),
        CLEAN.replace("-", "−").encode(),
        b"X Y B\n2.5D-01 -.125 +1.0000000000000000e+00\n-0.5 1e-3 -1.",
        b"My start, 2 rows\nb y x\n1 -.125 .25\n-1 1e-3 -.5",
    ],
)
def test_dconf_as_people_save_it(content, tmp_path):
    (tmp_path / "a.DCONF").write_bytes(content)
    assert_same(
        dd.read(tmp_path / "a.DCONF"),
        dd.System(TABLE, [[1, 0], [-1, 0]], dd.PeriodicXY(1, 1), 1e-7),
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN + "\n0.1 0.2\n", "a.dconf, line 4: expected the 3 values"),
        ("0.1 0.2 1 7\n", "line 1: expected the 3 numbers"),
        ("0.1 nan 1\n", "line 1: y must be a finite number"),
        ("1e999 0 1\n", "line 1: x must be a finite number"),
        ("0.1;;1\n", "line 1: y is empty"),
        ("1_0 0.2 1\n", "line 1: x must be a finite number"),
        ("0.1 0.2 0\n", "line 1: b must be 1 or -1"),
        ("u v b\n" + CLEAN, "line 1: the header must name the columns x and y"),
        ("0.1x 0.2x 1\n" + CLEAN, "line 1: this is neither a row of numbers"),
        ("abc 0.2 1\n" + CLEAN, "line 1: x must be a finite number"),
        ("\n", "holds no dislocations"),
        ("PK\0\0", "not a text file"),
    ],
)
def test_a_broken_dconf_names_line_and_cause(text, message, tmp_path):
    (tmp_path / "a.dconf").write_text(text)
    with pytest.raises(ValueError, match=message):
        dd.read(tmp_path / "a.dconf")


def test_dconf_keeps_every_digit(data, tmp_path):
    system = dd.read(data / "flow/n64-a.start.dconf")
    assert_array_equal(system.positions, np.loadtxt(data / "flow/n64-a.start.dconf")[:, :2])
    dd.write(tmp_path / "a.dconf", system)
    assert_same(dd.read(tmp_path / "a.dconf"), system)
    assert dd.read(tmp_path / "a.dconf", core=0.01).core == 0.01


def test_dconf_is_in_units_of_the_cell_and_wrapped(tmp_path):
    with pytest.warns(UserWarning, match="net Burgers vector -1, so 2D4 will refuse it"):
        dd.write(tmp_path / "a.dconf", dd.System([[130, 20], [0, 0]], [[-1, 0], [0, 0]], BOX))
    assert_allclose(np.loadtxt(tmp_path / "a.dconf"), [0.25, -0.5, -1])


@pytest.mark.parametrize(
    ("system", "reason"),
    [
        (dd.random_ensemble(2, 4), "an ensemble"),
        (dd.random_system(4, dd.Infinite()), "not square and doubly periodic"),
        (dd.random_system(4, dd.PeriodicXY(1, 2)), "not square and doubly periodic"),
        (dd.random_system(4, slip_degrees=[30]), "Burgers vectors other than"),
        (dd.random_system(2).replace(pinned=[True, False]), "pinned"),
    ],
)
def test_dconf_refuses_what_it_cannot_hold(system, reason, tmp_path):
    with pytest.raises(ValueError, match=reason):
        dd.write(tmp_path / "a.dconf", system)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "system",
    [
        dd.random_system(0),
        dd.random_system(3, dd.Infinite()).replace(pinned=[False, True, False]),
        dd.random_system(3, dd.ImageSum(3, 4, images=2), slip_degrees=[10, 50]),
        dd.random_ensemble(2, 2, dd.PeriodicY([3.0, 4.0]), core=[0.1, 0.2]),
        dd.System(np.ones((1, 2), np.float32), [[1, 0]], dd.PeriodicX(3)),
    ],
    ids=str,
)
def test_netcdf_holds_any_system(system, tmp_path):
    dd.write(tmp_path / "a.nc", system)
    assert_same(dd.read(tmp_path / "a.nc"), system)
    with pytest.raises(ValueError, match="no result"):
        dd.read_result(tmp_path / "a.nc")


def test_a_result_comes_back_whole_with_its_settings(tmp_path):
    start = dd.random_ensemble(2, SLOTS, BOX, seed=11)
    result = dd.relax(start, "frcg", stress=0.001, max_steps=5, history=10_001)
    for stored in result[1], result:
        dd.write(tmp_path / "a.nc", stored)
        assert_same(dd.read_result(tmp_path / "a.nc"), stored)
        assert_same(dd.read(tmp_path / "a.nc"), stored.system)

    data = xr.load_dataset(tmp_path / "a.nc")
    assert (data.format_version, data.seed, data.method) == (1, 11, "frcg")
    assert (data.jaxdd_version, data.jax_version) == (dd.__version__, jax.__version__)
    assert data.status.values.tolist() == ["out of steps"] * 2
    assert data.positions.dims == ("member", "dislocation", "axis")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data.assign_attrs(format_version=2), "needs a newer jaxdd"),
        (lambda data: data.drop_attrs(), "not one of jaxdd"),
        (lambda data: data.drop_vars("burgers"), "burgers.* is missing"),
        (lambda data: data.assign(core=-1.0), "core must be positive"),
    ],
)
def test_a_foreign_or_altered_netcdf_file_is_refused(spoil, message, tmp_path):
    dd.write(tmp_path / "a.nc", dd.random_system(2))
    spoil(xr.load_dataset(tmp_path / "a.nc")).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(ValueError, match=message):
        dd.read(tmp_path / "b.nc")


@pytest.mark.parametrize("name", ["history.nc", "mechanisms.nc", "noise.nc", "finished"])
def test_every_variable_has_a_long_name_and_units(name, data, tmp_path):
    result = dd.read_result(data / "version-1" / name)
    dd.write(tmp_path / "a.nc", result)
    stored = xr.load_dataset(tmp_path / "a.nc", decode_timedelta=True)
    for source in result, data / "version-1" / name, data / "version-1/unfinished":
        with dd.open_dataset(source) as opened:
            for dataset in stored, opened:
                for key, variable in dataset.data_vars.items():
                    assert variable.attrs["long_name"]
                    assert key == "status" or variable.attrs["units"]
                    assert variable.dtype.kind not in "mM"
    assert (stored.positions.units, stored.stress.units, stored.energy.units) == ("b", "D", "D b^2")
    if name == "mechanisms.nc":
        assert (stored.time.units, stored.mechanism1_time.units) == ("B/D", "B/D")
        # E = strength·b·y/r² for a defect; an obstacle's is a stress.
        assert (stored.mechanism2_strength.units, stored.mechanism3_strength.units) == (
            "D b^2",
            "D",
        )


def test_a_truncated_file_is_refused(tmp_path):
    dd.write(tmp_path / "a.nc", dd.random_system(2))
    (tmp_path / "b.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:3000])
    with pytest.raises(ValueError, match="damaged"):
        dd.read(tmp_path / "b.nc")


def test_a_result_meets_a_full_disk_at_any_point(tmp_path):
    result = dd.relax(dd.random_ensemble(2, SLOTS, BOX))
    dd.write(tmp_path / "a.nc", result)
    for room in range(0, (tmp_path / "a.nc").stat().st_size, 997):
        with full_disk(room), pytest.raises(OSError, match="too large"):
            dd.write(tmp_path / "a.nc", result)
    assert_same(dd.read_result(tmp_path / "a.nc"), result)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    dd.write(tmp_path / "a.nc", dd.random_system(2))
    larger = dd.random_system(4000)
    with full_disk(20_000), pytest.raises(OSError, match=r"too large.*a\.nc"):
        dd.write(tmp_path / "a.nc", larger)
    assert_same(dd.read(tmp_path / "a.nc"), dd.random_system(2))
    assert [path.name for path in tmp_path.iterdir()] == ["a.nc"]
