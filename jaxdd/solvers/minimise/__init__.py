"""Minimisers, and the driver that decides when they have converged."""
