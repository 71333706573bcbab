"""Bodies, grain boundaries and anisotropy in files, figures, analysis and commands."""

import jax
import matplotlib.image
import matplotlib.pyplot as plt
import numpy as np
import pytest
from systems import BODIES, ROOT, assert_same, each_body, pair_in

import jaxdd as dd

COPPER = dd.Anisotropic.cubic(16.84, 12.14, 7.54, x=(1, 1, 2), y=(-1, -1, 1))


@each_body
@pytest.mark.parametrize("ending", [".nc", ".csv"])
def test_a_body_is_stored(cell, ending, tmp_path):
    dd.write(tmp_path / f"body{ending}", pair_in(cell))
    assert_same(dd.read(tmp_path / f"body{ending}"), pair_in(cell))


def test_a_medium_is_stored(tmp_path):
    system = pair_in(dd.PeriodicXY(40.0, 40.0)).replace(medium=COPPER)
    dd.write(tmp_path / "copper.nc", system)
    assert_same(dd.read(tmp_path / "copper.nc"), system)
    with pytest.raises(ValueError, match="anisotropic medium"):
        dd.write(tmp_path / "copper.csv", system)


@pytest.mark.parametrize("name", ["a.dconf", "a.rn", "a.m", "a.npz"])
def test_formats_without_surfaces_refuse_a_body(name, tmp_path):
    with pytest.raises(ValueError, match="surface"):
        dd.write(tmp_path / name, pair_in(BODIES["film"]))


def test_a_table_gives_a_film_in_its_own_units(tmp_path):
    path = tmp_path / "film.csv"
    path.write_text(
        "x (nm),y (nm),bx (nm),by (nm),cell,lx (µm),thickness (nm)\n0,-5,0.25,0,film,0.1,20\n",
        "utf-8",
    )
    with pytest.warns(UserWarning, match="0.25 nm"):
        assert dd.read(path).cell.sides() == pytest.approx((400, 80))


def test_a_folder_may_hold_films_or_crystals_that_differ(tmp_path):
    kinds = {
        "films": [pair_in(dd.Film(600.0, thickness)) for thickness in (20.0, 200.0)],
        "media": [
            pair_in(dd.Infinite()).replace(medium=dd.Anisotropic.cubic(17, 12, c44))
            for c44 in (3, 9)
        ],
    }
    for name, systems in kinds.items():
        (tmp_path / name).mkdir()
        for number, system in enumerate(systems):
            dd.write(tmp_path / name / f"{number}.nc", system)
        found = dd.read(tmp_path / name)
        for number, system in enumerate(systems):
            for leaves in zip(*map(jax.tree.leaves, (found[number], system)), strict=True):
                np.testing.assert_array_equal(*leaves)
    assert dd.read(tmp_path / "films").cell._modes == kinds["films"][0].cell._modes


def test_random_dislocations_in_a_disk_are_uncorrelated():
    found = dd.pair_correlation(dd.random_ensemble(8, 400, dd.Disk(30.0)), reach=25, bins=3)
    np.testing.assert_allclose([found.same, found.opposite], 1, atol=0.08)


def test_figures_draw_the_faces_and_the_boundaries():
    crystal = dd.Crystal(
        "copper", ["1 µm", "0.5 µm"], body="film", grain_size="0.5 µm", dislocation_density="4 /µm²"
    )
    for ax in dd.plot.configuration(crystal), dd.plot.stress_map(crystal, pixels=8):
        heights = {line.get_ydata()[0] for line in ax.lines if len(line.get_ydata()) == 2}
        assert {0, -float(crystal.system.cell.thickness)} <= heights
        assert "grain boundary" in [line.get_label() for line in ax.lines]
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--random 4 --thickness 5", "--thickness goes with --cell film"),
        ("--random 4 --cell film --thickness -1", "--thickness must be"),
        ("--random 4 --cell disk --lx 5", "takes --radius"),
        ("--random 4 --cell disk --medium cubic:c11=3,c12=1,c44=2", "isotropic"),
        ("--random 4 --medium cubic:c11=3,c12=1", "needs its c44"),
        ("--random 4 --medium cubic:c11=1,c12=3,c44=1", "positive definite"),
    ],
)
def test_bad_options(jaxdd, options, message):
    code, _, err = jaxdd(f"relax {options}")
    assert code == 2
    assert message in " ".join(err.split())


@pytest.mark.slow
def test_a_command_checks_the_traction(jaxdd):
    code, out, _ = jaxdd("check --random 8 --slip 0,60 --cell film --thickness 20")
    assert code == 0
    assert "Film(lx=40, thickness=20)" in out
    assert "traction" in out


@pytest.mark.slow
def test_a_result_without_dislocations_is_not_lost(jaxdd):
    dd.write("one.csv", dd.System([(3, 0)], [(1, 0)], dd.Disk(10.0)))
    code, _, err = jaxdd("relax one.csv --out end.csv")
    assert code == 0
    assert "goes to end.nc" in err
    assert dd.read_result("end.nc").reactions.exited[0]
    assert matplotlib.image.imread("end.png").std() > 0.05


@pytest.mark.slow
def test_a_run_with_a_medium_and_a_boundary_repeats_from_its_settings(jaxdd):
    line = (
        "evolve --random 8 --cell infinite --t-end 50 --stress 0.1 --no-picture --out a.nc "
        "--medium 'cubic:c11=16.84,c12=12.14,c44=7.54,x=[1,1,2],y=[-1,-1,1]' "
        "--mechanism 'grain-boundaries:segments=[[[15,-99],[15,99]]]'"
    )
    assert jaxdd(line)[0] == 0
    assert jaxdd("evolve --settings a.run.toml --no-picture --out b.nc")[0] == 0
    first = dd.read_result("a.nc")
    assert_same(dd.read_result("b.nc"), first)
    np.testing.assert_allclose(first.system.medium.stiffness, COPPER.stiffness)
    sides = np.sign(np.array([first.start_positions, first.system.positions])[..., 0] - 15)
    np.testing.assert_array_equal(*sides)


@pytest.mark.slow
def test_the_film_of_the_examples_can_be_loaded_and_continued(jaxdd):
    method = "--method fixed-step --dt 0.5ns --max-speed 20m/s"
    start = f"--settings {ROOT / 'examples/film.toml'} --crystal 0.5um --members 1"
    assert jaxdd(f"deform {start} {method} --out a")[0] == 0
    more = f"--protocol tension --rate 2000/s --to-strain 0.005 {method} --no-picture"
    assert jaxdd(f"deform a --continue {more} --out b")[0] == 0
    first, second = (dd.read_result(name)[0] for name in "ab")
    assert first.reactions.exited.sum() > 2
    assert second.end_strain > first.end_strain > 0.002
