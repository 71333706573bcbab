"""The command line."""

import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
import peach_koehler
import pytest
from systems import BOX, SLOTS, assert_same, random

import jaxdd as dd
from jaxdd.cli.main import main


@pytest.fixture
def jaxdd(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        return stop.value.code, *capsys.readouterr()

    return run


def test_a_random_ensemble(jaxdd):
    code, out, err = jaxdd("relax --random 16 --members 3 --seed 4")
    assert code == 0
    assert "converged" in out
    assert "3/3" in err
    assert_same(dd.read_result("runs/relax-001"), dd.relax(dd.random_ensemble(3, SLOTS, BOX, 4)))
    assert matplotlib.image.imread("runs/relax-001/result.png").std() > 0.05
    assert "relax-002" in jaxdd("relax runs/relax-001")[1]


def test_a_dconf_file(jaxdd):
    dd.write("start.dconf", random())
    code, out, _ = jaxdd("relax start.dconf --out relaxed.dconf --stress 0,0.01,0")
    assert code == 0
    assert "core 1e-07" in out
    assert peach_koehler.max_force(dd.read("relaxed.dconf"), 0.01) < 4.001e-7
    assert Path("relaxed.png").exists()


def test_results_are_not_overwritten_unasked(jaxdd):
    jaxdd("relax --random 16 --out a")
    code, _, err = jaxdd("relax --random 16 --seed 1 --out a")
    assert code == 2
    assert "--overwrite" in err
    assert np.array_equal(dd.read_result("a").start_positions, random(0).positions)
    assert jaxdd("relax --random 16 --seed 1 --out a --overwrite")[0] == 0
    assert np.array_equal(dd.read_result("a").start_positions, random(1).positions)


def test_no_convergence_is_said_and_stored(jaxdd):
    code, out, err = jaxdd("relax --random 16 --members 2 --max-steps 2 --out a.nc")
    assert code == 3
    assert "out of steps" in out
    assert "2 of 2 members (0, 1) did not converge" in err
    assert dd.read_result("a.nc").steps.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--random 4 --method cg", "the known ones are plbfgs, frcg"),
        ("--random 4 --core 0", "core must be positive"),
        ("--random -4", "--random must be at least 0"),
        ("--random 4 --members 0", "members must be at least 1"),
        ("--random 4 --cell torus", "the known ones are infinite"),
        ("--random 4 --lx nan", "--lx must be positive"),
        ("--random 4 --images 2", "goes with --cell image-sum"),
        ("--random 4 --stress 0,1", "σxx,σxy,σyy"),
        ("--random 4 --slip a", "--slip takes numbers"),
        ("--random 4 --members 2 --out a.dconf", "cannot hold an ensemble"),
        ("--random 4 --out a.csv", "--out must be a folder or end in"),
        ("--random 4 --out /dev/null/a", "Cannot write"),
        ("--seed 1", "either a file"),
        ("a.dconf --members 3", "--members goes with --random"),
        ("missing.dconf", "missing.dconf: No such file"),
    ],
)
def test_bad_arguments_get_one_sentence_and_leave_nothing(arguments, message, jaxdd, tmp_path):
    code, _, err = jaxdd(f"relax {arguments}")
    assert code == 2
    assert message in err
    assert err.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_the_installed_command(tmp_path):
    command = [Path(sys.executable).with_name("jaxdd"), "relax", "--random", "many"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 2
    assert "--random" in done.stderr
    assert "Traceback" not in done.stderr
