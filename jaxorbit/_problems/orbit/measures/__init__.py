"""Extremes, means, harmonics and Floquet modes of an orbit."""
