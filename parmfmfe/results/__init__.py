"""What follows from a solved flow: fields at any point, fluxes, probes, errors and their estimate."""
