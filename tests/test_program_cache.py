"""Compiled programs, kept between processes."""

import os
import subprocess
import sys

import pytest
from systems import assert_same, random

import jaxdd as dd


@pytest.fixture
def python(tmp_path):
    """Runs a new process that shares a cache with the others of its test."""
    environment = os.environ | {"JAXDD_CACHE_DIR": str(tmp_path / "cache")}
    for name in "JAX_COMPILATION_CACHE_DIR", "TF_CPP_MIN_LOG_LEVEL":
        environment.pop(name, None)

    def run(*arguments, **more):
        command = [sys.executable, *arguments]
        return subprocess.run(
            command,
            cwd=tmp_path,
            env=environment | more,
            capture_output=True,
            text=True,
            check=True,
        )

    return run


@pytest.mark.slow
@pytest.mark.optimised
def test_the_command_keeps_its_programs_and_survives_a_spoilt_cache(python, tmp_path):
    def compiles(seed):
        line = f"-m jaxdd relax --random 16 --seed {seed} --out {seed}".split()
        done = python(*line, JAX_LOG_COMPILES="1")
        assert_same(dd.read_result(tmp_path / str(seed)), dd.relax(random(seed)))
        assert (tmp_path / f"{seed}/result.png").read_bytes().startswith(b"\x89PNG")
        return "Persistent compilation cache hit for 'jit_run_chunk'" not in done.stderr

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


def test_the_cache_is_on_by_default_unless_others_can_write_to_it(python, tmp_path):
    script = "import jaxdd, jax; jaxdd.System; print(jax.config.jax_compilation_cache_dir)"
    by_default = "import os; del os.environ['JAXDD_CACHE_DIR'];" + script
    assert python("-c", by_default, XDG_CACHE_HOME=str(tmp_path)).stdout.startswith(
        str(tmp_path / "jaxdd")
    )
    assert python("-c", script, JAXDD_CACHE_DIR="").stdout == "None\n"
    assert python("-c", script, JAX_COMPILATION_CACHE_DIR="own").stdout == "own\n"
    if os.name == "posix":
        (tmp_path / "jaxdd").chmod(0o777)
        assert python("-c", by_default, XDG_CACHE_HOME=str(tmp_path)).stdout == "None\n"
