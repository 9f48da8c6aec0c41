"""Hard rods, discs and spheres, and their continuum limit."""
