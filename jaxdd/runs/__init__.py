"""Runs ensembles over cores and devices."""
