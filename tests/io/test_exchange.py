"""Files among other programs: their formats, their parsers and their units."""

import csv
import gzip
import json
import os
import tomllib
from pathlib import Path

import h5netcdf
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdd as dd
from jaxdd.base.quantities import SHOWN
from jaxdd.cli.main import main
from jaxdd.io.netcdf.labels import for_udunits

PAIR = "x,y,b\n0,0,1\n5,3,-1\n"
FOREIGN = {
    "ParaDiS data": b"# a loop\ndataFileVersion =   4\nnodeCount = 2\nnodalData =\n0,0 1 2 3 2 0\n",
    "ParaDiS control": b'dirname = "out"\nnumXdoms = 2\nmaxstep = 10\n',
    "ExaDiS restart": b"# ExaDiS restart file\n\nversion 1.0\nstep 5\n",
    r"\(.ca\) file of OVITO": b"CA_FILE_VERSION 6\r\nCA_LIB_VERSION 0.0.0\r\nSTRUCTURE_TYPES 1\r\n",
    "LAMMPS dump": b"ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n1\nITEM: ATOMS id x y z\n1 0 0 0\n",
    "LAMMPS data": b"A crystal\n\n1 atoms\n0.0 4.05 xlo xhi\n\nAtoms\n\n1 1 0 0 0\n",
    "AtomEye": b"Number of particles = 1\nA = 1.0 Angstrom\n",
    "VTK": b"# vtk DataFile Version 3.0\nlines\nASCII\nPOINTS 1 float\n0 0 0\n",
    "a VTK": b'<?xml version="1.0"?>\n<VTKFile type="PolyData">\n',
    "extended XYZ": b"1\nProperties=species:S:1:pos:R:3\nX 0 0 0\n",
    "MATLAB": b"MATLAB 5.0 MAT-file, Platform: PCWIN64\0\1IM",
    "NumPy": b"\x93NUMPY\1\0v\0{'descr': '<f8'}",
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_a_foreign_format_is_named_under_any_name(kind, tmp_path):
    for name in "a.data", "a.txt", "a.dconf", "a.m", "a.nc", "a.npz", "a.xyz", "rn0", "a.gz":
        content = gzip.compress(FOREIGN[kind]) if name == "a.gz" else FOREIGN[kind]
        (tmp_path / name).write_bytes(content)
        for reader in dd.read, dd.read_points, dd.open_dataset:
            with pytest.raises(ValueError, match=f"{name} is .*{kind}.*a table with the columns"):
                reader(tmp_path / name)


def test_a_folder_of_foreign_files_and_a_packed_table(tmp_path):
    (tmp_path / "rs0001.data").write_bytes(FOREIGN["ParaDiS data"])
    with pytest.raises(ValueError, match=r"no file with a known ending.*ParaDiS data"):
        dd.read(tmp_path)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(PAIR.encode()))
    with pytest.raises(ValueError, match="gzip; unpack it"):
        dd.read(tmp_path / "a.csv.gz")


def test_a_table_is_not_taken_for_a_foreign_file(tmp_path):
    (tmp_path / "a.data").write_text("dataFileVersion = 4\n" + PAIR)
    assert dd.read(tmp_path / "a.data").positions.tolist() == [[0, 0], [5, 3]]
    (tmp_path / "a.ca").write_text("# dataFileVersion = 4\n" + PAIR + "1,,1\n")
    with pytest.raises(ValueError, match="line 5: y is empty"):
        dd.read(tmp_path / "a.ca")


@pytest.fixture
def latin(tmp_path, monkeypatch):
    """A folder of two starts, whose own name and theirs are not UTF-8."""
    monkeypatch.chdir(tmp_path)
    try:
        folder = Path(os.fsdecode(b"gr\xf6\xdfe 100%41"))
        folder.mkdir()
    except (OSError, UnicodeError):
        pytest.skip("this file system takes only Unicode names")
    for name in b"caf\xe8.csv", b"caf\xe9.csv":
        (folder / os.fsdecode(name)).write_text(PAIR)
    return folder


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([*map(str, arguments), "--no-picture"])
    assert stop.value.code == 0


@pytest.mark.parametrize(("out", "settings"), [("a.nc", "a.run.toml"), ("a", "a/run.toml")])
def test_stored_settings_repeat_a_run_from_names_that_are_not_utf8(
    out, settings, latin, capfdbinary
):
    run("relax", latin, "--out", latin.parent / out)
    # This refuses a lone surrogate, as strict parsers do.
    json.dumps(tomllib.loads(Path(settings).read_text("utf-8")), ensure_ascii=False).encode()
    run("relax", "--settings", settings, "--out", "b.nc")
    assert_array_equal(dd.read("b.nc").positions, dd.read(out).positions)


def test_results_spell_out_names_that_are_not_utf8(latin):
    dd.relax(dd.read(latin), folder=latin / "run")
    names = [r"caf\xe8.csv", r"caf\xe9.csv"]
    with dd.open_dataset(latin / "run") as data:
        origin = json.loads(data.origin)
    assert (origin["file"], origin["files"]) == (r"gr\xf6\xdfe 100%41", names)
    json.dumps(origin, ensure_ascii=False).encode()
    with (latin / "run/summary.csv").open(encoding="utf-8") as file:
        assert [row["file"] for row in csv.DictReader(file)] == names


def test_text_in_a_class_of_your_own_is_stored_as_unicode(tmp_path):
    class Measured(dd.PeriodicX):
        options = (*dd.PeriodicX.options, "source")
        source: str = "caf\udce9\0"

    dd.write(tmp_path / "a.nc", dd.System([[0, 0]], [[1, 0]], Measured(9)))
    with dd.open_dataset(tmp_path / "a.nc") as data:
        assert json.loads(data.cell_class)["options"]["source"] == r"caf\xe9\x00"


# Each in SI, as UDUNITS 2.2.28 parses it.
UDUNITS = {
    **{"µm": 1e-6, "µm²": 1e-12, "µm^-2": 1e12, "MPa": 1e6, "Pa·s": 1, "Pa^-1·s^-1": 1},
    **{"ns": 1e-9, "s^-1": 1, "MPa/ns": 1e15, "m/s": 1, "N/m": 1, "nJ/m": 1e-9},
}


def test_every_physical_unit_is_one_that_udunits_parses():
    copper = dd.Material.named("copper")
    for shown in SHOWN.values():
        if shown.unit:
            if "√" not in shown.unit:  # no unit of a stress intensity is, since it has no roots
                assert UDUNITS[for_udunits(shown.unit)] == shown.size
            assert copper.to(1.0, for_udunits(shown.unit)) == copper.to(1.0, shown.unit)


def test_the_unit_of_a_density_in_files_and_summaries(tmp_path):
    start = dd.System([[0, 0], [5, 3]], [[1, 0], [-1, 0]], dd.PeriodicXY(40, 40), material="copper")
    dd.evolve(start, 1.0, folder=tmp_path)
    with h5netcdf.File(tmp_path / "result.nc", "r+") as file:
        assert file["density"].attrs["physical_units"] == "µm^-2"
        file["end_density"].attrs["physical_units"] = "µm⁻²"  # as release 0.2 wrote it
    data = dd.open_dataset(tmp_path, physical=True)
    assert data.density.units == data.end_density.units == "µm^-2"
    assert {v.attrs.get("units", "1") for v in data.variables.values()} <= {"1", *UDUNITS}
    with (tmp_path / "summary.csv").open(encoding="utf-8") as file:
        in_summary = float(next(csv.DictReader(file))["end_density (µm⁻²)"])
    assert_allclose(np.array([data.end_density, in_summary]), 2 / (40 * 0.2556e-3) ** 2)
