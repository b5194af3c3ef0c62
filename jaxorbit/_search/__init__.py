"""The search for the orbits of a chaotic attractor."""
