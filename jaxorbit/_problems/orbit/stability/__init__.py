"""Floquet multipliers and the phase response."""
