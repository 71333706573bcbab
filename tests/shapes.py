"""Specimens that several tests share, and with them their compiled code."""

import numpy as np

import jaxdd as dd

NU = 0.3
MODULUS, SHEAR_MODULUS = 4 * np.pi, 2 * np.pi * (1 - NU)  # in plane strain, in D
CORNERS = [(0, 0), (60, 0), (60, 120), (0, 120)]
PULL = [dd.Grip("bottom"), dd.Grip("top", move=(0, 1))]


def empty(cell, **options):
    options = options if "material" in options else {"poisson_ratio": NU, **options}
    return dd.System(np.zeros((0, 2)), np.zeros((0, 2)), cell, **options)


def plate(elements=112):
    """With a hole, and a crack from its left side."""
    return dd.Specimen(CORNERS, [dd.Circle((34, 40), 9)], [[(0, 88), (18, 88)]], elements)


def along(degrees):
    return np.stack([np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))], axis=-1)
