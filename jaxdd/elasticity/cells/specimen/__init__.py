"""Specimens of any shape, whose free boundaries are walls of dislocations."""
