"""A run folder's manifest: what it tells apart, in today's version and in that of the releases."""

import json
import shutil

import pytest
import stored_runs_0_2

import jaxdd as dd
from jaxdd.execution import run
from jaxdd.execution.campaign import Campaign
from jaxdd.execution.manifest import differences, manifest_of

DIPOLES = stored_runs_0_2.DIPOLES


class PlannedError(Exception):
    pass


@pytest.fixture
def plan_of(monkeypatch):
    """Returns the plan of a call with a folder, and the command's settings, without running it."""

    def stop(self, folder, plan, more_settings=None, **_):
        raise PlannedError(plan, more_settings or {})

    monkeypatch.setattr(Campaign, "__init__", stop)
    monkeypatch.setattr(run, "members_at_once", lambda *_: 1)

    def plan_of(call):
        with pytest.raises(PlannedError) as planned:
            call("unused")
        return planned.value.args

    return plan_of


def loading(protocol, method=None, **options):
    return lambda folder: dd.deform(DIPOLES, protocol, method, folder=folder, **options)


CREEP = dd.Creep(0.01, until_time=5)
SPRING = dd.Spring(2.0, 1e-3, until_time=1)


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (loading([SPRING, dd.Hold(1.0)]), loading([SPRING, dd.Hold(1.0, "stress")]), "[1].keep"),
        (loading(CREEP), loading(dd.Creep(0.01, until_time=5, until_strain=1)), "until_strain"),
        (loading(CREEP, dd.RK4(dt=1.0)), loading(CREEP, dd.RK4(dt=2.0)), "method.dt is 1.0"),
        (loading(CREEP), loading(CREEP, mechanisms=dd.Climb(0.1)), "mechanisms[0] is None"),
        (
            loading(CREEP, direction=dd.Bending(1.0, 9)),
            loading(CREEP, direction=dd.Bending(1.0, 8)),
            "thickness is 9.0",
        ),
    ],
)
def test_runs_that_differ_are_told_apart_by_name(plan_of, first, second, words):
    stored = manifest_of(*plan_of(first))
    assert differences(stored, *plan_of(first)) == []
    assert words in "; ".join(differences(stored, *plan_of(second)))


def test_it_names_nothing_private(plan_of):
    names = manifest_of(*plan_of(stored_runs_0_2.legs))["settings"]
    assert [name for name in names if name.startswith("_") or "._" in name] == []


@pytest.mark.filterwarnings("ignore:A whole number of grains")
def test_a_manifest_of_release_0_2_matches_its_own_call_and_no_other(plan_of, data):
    calls = [each for each in stored_runs_0_2.RUNS if each is not stored_runs_0_2.command]
    plans = [plan_of(call) for call in calls]
    for own in calls:
        path = data / "release-0.2/interrupted" / own.__name__ / "run.json"
        stored = json.loads(path.read_text(encoding="utf-8"))
        assert [not differences(stored, *plan) for plan in plans] == [call is own for call in calls]


def test_a_crystal_with_a_tied_count_goes_on_as_release_0_2_built_it(plan_of, data):
    folder = data / "release-0.2/interrupted/command"
    crystal = dd.Crystal("aluminium", "0.3 µm", members=2)  # which has room for 4.5 sources
    legs, method = [dd.Shear("2e4/s", to_strain=0.002), dd.Hold("5ns")], dd.FixedStep("0.05ns")
    with pytest.warns(UserWarning, match="rounded a count in this crystal the other way"):
        plan, _ = plan_of(lambda _: dd.deform(crystal, legs, method, folder=folder))
    stored = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    assert crystal.mechanisms[0].time.shape == (2, 4)
    assert differences(stored, plan, {"relax_first": False}) == []


def test_a_manifest_of_a_later_release_is_refused(tmp_path, data):
    folder = shutil.copytree(data / "release-0.2/interrupted/continued", tmp_path / "run")
    stored = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    (folder / "run.json").write_text(json.dumps(stored | {"manifest_version": 99}))
    with pytest.raises(ValueError, match="version 99, which needs a newer jaxdd"):
        stored_runs_0_2.continued(folder)
