"""Junctions between dislocations on crossing planes."""
