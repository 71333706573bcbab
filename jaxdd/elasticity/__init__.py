"""The elastic energy of dislocations: the material, the medium and the boundary conditions."""
