"""The search for all the equilibria in a box."""
