"""jaxdd's own files: NetCDF results and run folders."""
