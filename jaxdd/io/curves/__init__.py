"""Stress–strain curves, as testing machines write them."""
