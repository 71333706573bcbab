"""The calls behind tests/data/release-0.2. That release finished member 0 of each."""

import contextlib

import numpy as np

import jaxdd as dd
from jaxdd.cli.main import main

METAL = dd.Material("26.3 GPa", 0.33, "0.25 nm", "1e-4 Pa·s")
DIPOLES = dd.System([[[2.0, 2], [0, 0]], [[2.2, 2.2], [0, 0]]], [[1, 0], [-1, 0]], core=1e-6)
COMMAND = (
    "deform --crystal 0.3µm --material aluminium --members 2 --no-picture --method fixed-step "
    "--dt 0.05ns --leg shear:rate=2e4/s,to_strain=0.002 --leg hold:time=5ns"
)


def legs(folder):
    crystal = dd.Crystal(METAL, "0.3 µm", members=2)
    test = [dd.Shear("2e4 /s", to_strain=0.004), dd.Hold("5 ns"), dd.RampTo(0, "5 MPa/ns")]
    return dd.deform(crystal, test, history=10, folder=folder)


def voronoi_coating(folder):
    crystal = dd.Crystal(
        METAL,
        ("0.4 µm", "0.2 µm"),
        body="coating",
        slip_degrees=(30, 150),
        grain_size="0.16 µm",
        grain_shape="voronoi",
        members=2,
    )
    test = dd.Tension("2e4 /s", to_strain=0.003)
    return dd.deform(crystal, test, dd.FixedStep("0.25 ns"), history=4, folder=folder)


def continued(folder):
    first = dd.deform(DIPOLES, dd.Spring(2.0, 1e-3, until_time=9.0), history=4)
    return dd.deform(first, [dd.Hold(4.0), dd.RampTo(0, 1e-2)], folder=folder)


def anisotropic(folder):
    copper = dd.Anisotropic.cubic("168.4 GPa", "121.4 GPa", "75.4 GPa")
    return dd.relax(DIPOLES.replace(medium=copper, material="copper"), stress=0.01, folder=folder)


def steps_in_a_disk(folder):
    system = dd.System([[[0.0, 1], [30, 9]], [[1, 2], [20, 9]]], [[1, 0], [-1, 0]], dd.Disk(50))
    return dd.deform(system, dd.Steps(0.02, until_stress=0.06), history=5, folder=folder)


def command(folder):
    with contextlib.suppress(SystemExit):
        main([*COMMAND.split(), "--out", str(folder)])
    return dd.read_result(folder)


def stress_function(folder):
    fading = dd.StressFunction(lambda t: 0.05 / (1 + t), until_time=5.0)
    return dd.deform(DIPOLES, fading, times=np.arange(1.0, 5), folder=folder)


RUNS = legs, voronoi_coating, continued, anisotropic, steps_in_a_disk, command, stress_function
