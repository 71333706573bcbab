"""Bodies with surfaces that are free of traction. docs/surfaces.md has the formulas."""
