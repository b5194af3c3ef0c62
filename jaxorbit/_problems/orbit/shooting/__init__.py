"""The multiple-shooting equations of an orbit, and the stages of their solve."""
