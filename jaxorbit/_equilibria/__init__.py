"""Equilibria: their solve, their derivatives and their spectrum."""
