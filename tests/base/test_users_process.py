"""jaxdd leaves the rest of a user's process alone."""

import inspect
import json

import jax
import pytest
from systems import ROOT, dipole

import jaxdd as dd
from jaxdd.base.fingerprint import fingerprint

PROGRAMS = str(ROOT / "tests/users_process.py")


def test_no_setting_of_jax_changes_and_only_our_programs_are_kept(python):
    # The second process loads what the first has kept.
    assert [python(PROGRAMS, "settings_stay").stderr for _ in range(2)] == ["", ""]


@pytest.mark.slow
@pytest.mark.parametrize("program", ["own_cache_comes_later", "private_parts_change"])
def test_the_cache_gives_way(program, python):
    assert python(PROGRAMS, program).returncode == 0


@pytest.mark.slow
def test_reading_and_plotting_put_nothing_on_the_default_device(python, data):
    files = data / "release-0.2/finished", data / "release-0.2/anisotropic.nc"
    assert python(PROGRAMS, "results_stay_on_the_host", *files, JAX_NUM_CPU_DEVICES="2")


class Spring(dd.Mechanism):
    factor: float

    def energy(self, system):
        return self.factor * POWER * (system.positions**2).sum()


POWER = 1.0


def test_a_global_with_the_name_of_a_field_traces_nothing_again(monkeypatch, compilations):
    system, energies = dipole(3, 2), []
    for factor in 1.0, 2.0, 3.0:
        monkeypatch.setitem(globals(), "factor", factor)
        energies.append(dd.energy(system, mechanisms=Spring(factor)))
        compilations.clear() if factor == 1 else None
    assert compilations == []
    monkeypatch.setitem(globals(), "POWER", 2.0)  # which its code does read
    assert dd.energy(system, mechanisms=Spring(1.0)) == pytest.approx(energies[1])


def test_a_folder_of_release_0_2_resumes_beside_such_a_global(monkeypatch, tmp_path):
    monkeypatch.setitem(globals(), "factor", 1.0)
    first = dd.relax(dipole(3, 2), mechanisms=Spring(1.0), folder=tmp_path)
    manifest = json.loads((tmp_path / "run.json").read_text())
    settings, earlier = manifest["settings"], fingerprint(Spring(1.0), as_in_release_0_2=True)
    assert settings["the code of Spring"] != earlier
    del manifest["manifest_version"], settings["mechanisms[0]"]
    settings |= {"the code of Spring": earlier, "mechanisms": ["Spring(factor=1)"]}
    (tmp_path / "run.json").write_text(json.dumps(manifest))
    assert dd.relax(dipole(3, 2), mechanisms=Spring(1.0), folder=tmp_path).energy == first.energy
    with pytest.raises(ValueError, match="other settings"):
        dd.relax(dipole(3, 2), mechanisms=Spring(2.0), folder=tmp_path)


def test_results_can_be_inspected(data):
    result = dd.read_result(data / "version-1/finished")
    assert not hasattr(result, "total_strain")
    assert "strain" in dict(inspect.getmembers(result))
    with pytest.raises(ValueError, match="needs an elastic modulus"):
        result.total_strain  # noqa: B018
    assert not jax.jit(lambda traced: hasattr(traced, "status"))(result)


@pytest.mark.parametrize(
    ("message", "is_memory"),
    [
        ("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes.", True),
        ("INTERNAL: CUDA_ERROR_OUT_OF_MEMORY", True),
        ("INTERNAL: CUDA_ERROR_ILLEGAL_ADDRESS: an illegal memory access was encountered", False),
        ("RESOURCE_EXHAUSTED: Shared memory size limit exceeded", False),
    ],
)
def test_only_a_lack_of_memory_is_reported_as_one(message, is_memory, jaxdd, monkeypatch):
    def fail(*_):
        raise jax.errors.JaxRuntimeError(message)

    monkeypatch.setattr("jaxdd.cli.execute.Execution.run", fail)
    if is_memory:
        assert "Out of memory" in jaxdd("relax --random 4")[2]
    else:
        with pytest.raises(RuntimeError, match=message):
            jaxdd("relax --random 4")
