"""Cells: the boundary conditions. docs/surfaces.md has the formulas of the bodies."""
