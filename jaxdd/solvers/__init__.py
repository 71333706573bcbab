"""Minimisers and integrators on a flat vector. Knows nothing of dislocations."""
