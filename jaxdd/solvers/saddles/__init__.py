"""Saddles of an energy, and the paths that lead over them. Hessians are arrays here."""
