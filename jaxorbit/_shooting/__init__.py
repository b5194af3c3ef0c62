"""The residual, the solve and its derivative."""
