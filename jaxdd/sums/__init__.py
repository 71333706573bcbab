"""Sums over all pairs of dislocations: directly, by Ewald's method, or in layers."""
