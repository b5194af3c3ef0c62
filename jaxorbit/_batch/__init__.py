"""Many orbits at once."""
