"""Sets of orbits, and telling their members apart."""
