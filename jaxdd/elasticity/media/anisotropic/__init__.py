"""Anisotropic crystals in plane strain. docs/anisotropy.md has the formulas."""
