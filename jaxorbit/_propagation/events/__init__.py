"""Integration through switches and resets."""
