"""What runs tell people: summaries, tables in notebooks, and progress."""

import io
import re
import sys
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from systems import BOX, SLOTS, padded, random

import jaxdd as dd
from jaxdd.execution import cores, progress
from jaxdd.plot.overview import overview

UNBOUNDED = "spreading or flowing without bound"
OPEN = dd.Infinite()


@pytest.fixture(scope="module")
def yielded():
    return dd.deform(dd.random_ensemble(3, SLOTS, BOX), dd.QuasiStatic())


def rows_of(result):
    page = ElementTree.fromstring(result._repr_html_())
    return {row[0].text: [cell.text for cell in row[1:]] for row in page.iter("tr")}


def test_finding_the_flow_stress_is_a_success(yielded):
    assert yielded.status.tolist() == [UNBOUNDED] * 3
    assert (yielded.finished.any(), yielded.yielded.all()) == (False, True)
    one = yielded[1]
    assert repr(one) == (
        f"Evolution(yielded; flow_stress={one.flow_stress:.6g}, events={one.events.count}, "
        f"steps={one.steps})"
    )
    assert overview(one, None).axes[1].get_title() == f"End: yielded at {one.flow_stress:.4g} D"
    shown = np.array(rows_of(yielded)["flow stress (D)"], float)
    assert_allclose(shown, np.sort(yielded.flow_stress)[[1, 0, 2]], rtol=1e-3)


def test_spreading_is_no_yield_and_gets_advice():
    result = dd.relax(padded([[1, 0], [0, 0]], [1, 1], OPEN))
    assert (result.status, result.yielded) == (UNBOUNDED, False)
    assert repr(result).startswith("Relaxation(spreads without bound;")
    assert not dd.relax(result.system, stress=np.diag([0.1, 0])).yielded
    assert "A periodic cell holds them" in result._repr_html_()
    assert "Raise max_steps" in dd.relax(random(), max_steps=1)._repr_html_()


def test_summaries_are_in_the_units_of_the_material():
    metal = dd.Material.named("copper")
    run = dd.deform(random().replace(material=metal), dd.Ramp("1 MPa/ps", until_stress="20 MPa"))
    assert "end_time=0.02 ns, end_stress=20 MPa" in repr(run)
    assert rows_of(run)["last stress (MPa)"] == ["20"]
    assert_allclose(run.to_xarray(physical=True).end_stress, 20)


def test_a_users_text_stays_text(yielded):
    page = ElementTree.fromstring(yielded._with(method="<script>&")._repr_html_())
    assert "Method: <script>&" in page.find("p/small").text


def test_a_result_that_jax_has_filled_with_other_things_still_prints(yielded):
    for other in jax.tree.map(lambda _: None, yielded), jax.eval_shape(lambda: yielded):
        assert (repr(other), other._repr_html_()) == ("Evolution(…)", None)


def test_to_xarray(yielded):
    data = yielded.to_xarray()
    assert data.strain.dims == ("member", "record")
    assert_array_equal(data.strain, yielded.strain)
    assert data.yielded.values.tolist() == [True] * 3


def test_release_0_1_did_not_store_who_yielded(data, tmp_path):
    dd.write_summary(tmp_path / "a.csv", data / "version-1/finished")
    rows = (tmp_path / "a.csv").read_text().splitlines()
    assert [row.split(",")[-1] for row in rows] == ["yielded", "1", "1"]
    assert not dd.read_result(data / "version-1/history.nc").escaped.any()


@pytest.fixture
def short_chunks(monkeypatch):
    real = cores._run_chunk
    monkeypatch.setattr(cores, "_run_chunk", lambda *given: real(*given[:4], np.int32(20)))
    monkeypatch.setattr(progress._Log, "_wants_position", lambda _: True)


@pytest.mark.usefixtures("short_chunks")
def test_a_run_tells_how_far_it_is(capsys):
    dd.deform(random(), dd.Ramp(1e-5, until_stress=0.01), progress=True)
    lines = re.findall(r"Time (\S+), stress (\S+), .*\((\d+)%\)", capsys.readouterr().err)
    time, stress, percent = np.array(lines, float).T
    assert len(lines) > 2
    assert np.all(np.diff(time) > 0)
    assert_allclose(stress, 1e-5 * time, rtol=0.01)
    assert_allclose(percent, time / 10, atol=1.1)


def test_it_says_when_it_compiles_and_only_then(capsys):
    class Downhill(dd.Solver):
        def step(self, problem, point, memory):
            return problem.evaluate(point.x - point.gradient), memory, 1

    for expected in "Compiling…\n", "":
        dd.relax(dd.System([[0, 0]], [[1, 0]], BOX), Downhill(), progress=True)
        assert capsys.readouterr().err == expected


@pytest.mark.usefixtures("short_chunks")
@pytest.mark.parametrize("place", ["terminal", "notebook"])
def test_progress_in_a_terminal_and_in_a_notebook(place, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: place == "terminal"
    monkeypatch.setattr(sys, "stderr" if place == "terminal" else "stdout", screen)
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    dd.relax(dd.random_ensemble(3, SLOTS, BOX), progress=True)
    assert ("3/3" if place == "terminal" else "Member 0: largest force") in screen.getvalue()
