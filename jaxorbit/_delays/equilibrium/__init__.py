"""Equilibria of delay equations, and their characteristic roots."""
