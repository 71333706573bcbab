"""Fitting the parameters of a crystal to measured stress–strain curves."""
