"""Media: the energy of a pair of dislocations in an isotropic or an anisotropic crystal."""
