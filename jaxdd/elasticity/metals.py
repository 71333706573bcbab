"""Constants of pure metals near room temperature. docs/units.md gives the source of each.

The drag is known only to a factor of several; that of iron is a value for a steel.
"""

# Shear modulus (Pa), Poisson's ratio, Burgers length (m) and the drag on an edge (Pa·s).
METALS = {
    "aluminium": (26.1e9, 0.345, 0.2863e-9, 1.17e-5),
    "copper": (48.3e9, 0.343, 0.2556e-9, 1.56e-5),
    "nickel": (76.0e9, 0.312, 0.2492e-9, 1.5e-5),
    "iron": (81.6e9, 0.293, 0.2482e-9, 1.05e-4),
    "tantalum": (69.2e9, 0.342, 0.2860e-9, 3.85e-4),
    "tungsten": (160.6e9, 0.280, 0.2741e-9, 6.87e-4),
}
OTHER_NAMES = {
    **dict(zip(("al", "cu", "ni", "fe", "ta", "w"), METALS, strict=True)),
    "aluminum": "aluminium",
}
