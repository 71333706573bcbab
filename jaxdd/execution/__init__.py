"""Where runs take place: cores, devices, clusters and run folders. It knows no physics."""
