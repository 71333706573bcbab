import atexit
import gc
import math
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# Without Python's tracebacks in them, programs compile a tenth faster. Subprocesses read this too.
_frames = os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
jax.config.update("jax_traceback_in_locations_limit", int(_frames))
# Workers and subprocesses of one test run compile each program once between them.
if "JAXDD_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxdd-tests-")
    os.environ["JAXDD_CACHE_DIR"] = _cache.name
    atexit.register(_cache.cleanup)

gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, and few of them are garbage

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled program takes many memory maps, of which Linux allows about 65,000."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()
    gc.freeze()  # else each full collection would visit all that earlier tests have traced


def pytest_addoption(parser):
    parser.addoption(
        "--brief-compilation",
        action="store_true",
        help="do not optimise small programs, derivatives and jitted calls, which run for a moment",
    )


@pytest.fixture(autouse=True)
def brief_compilation(request, monkeypatch):
    if not request.config.getoption("brief_compilation"):
        return
    import brief  # only here, since a new JAX may break it

    if request.node.get_closest_marker("optimised"):
        brief.forget_programs()
    elif request.node.get_closest_marker("runs_briefly"):
        brief.compile_briefly(monkeypatch, most_rows=math.inf)
        brief.in_subprocesses(monkeypatch)
    else:
        has = request.node.get_closest_marker
        small_too = has("slow") and not has("runs_long")
        brief.compile_briefly(monkeypatch, most_rows=brief.MOST_ROWS if small_too else -1)


@pytest.fixture(scope="session")
def data():
    return Path(__file__).parent / "data"


@pytest.fixture
def compilations():
    """A list that grows by one whenever JAX prepares a program."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def jaxdd(tmp_path, monkeypatch, capsys):
    """Runs a command in a new folder, and gives its exit code, its output and its errors."""
    from jaxdd.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def python(tmp_path):
    """Runs a new process that shares a cache with the others of its test."""
    environment = os.environ | {"JAXDD_CACHE_DIR": str(tmp_path / "cache")}
    for name in "JAX_COMPILATION_CACHE_DIR", "TF_CPP_MIN_LOG_LEVEL":
        environment.pop(name, None)

    def run(*arguments, **more):
        command = [sys.executable, *arguments]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment | more, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done

    return run
