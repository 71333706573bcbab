"""A system of dislocations, its scales, and random starts."""
