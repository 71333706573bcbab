"""Compiled programs, kept between processes."""

import os

import pytest
from systems import assert_same, random

import jaxdd as dd
from jaxdd.base import program_cache


@pytest.mark.slow
@pytest.mark.optimised
def test_the_command_keeps_its_programs_and_survives_a_spoilt_cache(python, tmp_path):
    def compiles(seed):
        script = (
            "import logging; from jaxdd.cli.main import as_process; logging.basicConfig();"
            "logging.getLogger('jaxdd').setLevel('DEBUG'); as_process()"
        )
        done = python("-c", script, *f"relax --random 16 --seed {seed} --out {seed}".split())
        assert_same(dd.read_result(tmp_path / str(seed)), dd.relax(random(seed)))
        assert (tmp_path / f"{seed}/result.png").read_bytes().startswith(b"\x89PNG")
        return "Loaded jit_jaxdd_run_chunk" not in done.stderr

    assert [compiles(0), compiles(1)] == [True, False]
    for entry in (tmp_path / "cache").rglob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:-9])
    assert [compiles(2), compiles(3)] == [True, False]


@pytest.mark.slow
@pytest.mark.optimised
def test_the_cache_heeds_the_settings_of_jax_and_is_quiet(python, tmp_path):
    script = (
        "import jaxdd as dd, jax; jax.config.update('jax_threefry_partitionable', {});"
        "print(float(dd.energy(dd.random_system(16))))"
    )
    other, usual, again = (python("-c", script.format(flag)) for flag in (False, True, True))
    assert float(other.stdout) != float(usual.stdout) == float(dd.energy(random()))
    assert (again.stdout, again.stderr) == (usual.stdout, "")
    assert list((tmp_path / "cache").rglob("*-cache"))


@pytest.mark.slow
def test_the_cache_is_on_by_default_unless_others_can_write_to_it(python, tmp_path):
    def kept(script="", **variables):
        """In which folders the run leaves programs."""
        script += "import jaxdd as dd; dd.energy(dd.random_system(4))"
        python("-c", script, XDG_CACHE_HOME=str(tmp_path), **variables)
        found = list(tmp_path.rglob("*-cache"))
        for entry in found:
            entry.unlink()
        return {entry.relative_to(tmp_path).parts[0] for entry in found}

    by_default = "import os; del os.environ['JAXDD_CACHE_DIR'];"
    assert kept(by_default) == {"jaxdd"}
    assert kept(JAXDD_CACHE_DIR="") == kept(JAX_ENABLE_COMPILATION_CACHE="false") == set()
    own = {"JAX_COMPILATION_CACHE_DIR": "own", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    assert kept(**own) == {"own"}
    if os.name == "posix":
        (tmp_path / "jaxdd").chmod(0o777)
        assert kept(by_default) == set()


def test_the_entries_used_longest_ago_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(program_cache, "_MOST_BYTES", 25)
    for age in range(4):
        (tmp_path / f"{age}-cache").write_bytes(bytes(10))
        os.utime(tmp_path / f"{age}-cache", (0, 100 - age))
    program_cache._tidy(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0-cache", "1-cache"]
