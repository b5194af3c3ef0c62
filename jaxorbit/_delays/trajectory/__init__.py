"""The motion of a delay equation from a history."""
