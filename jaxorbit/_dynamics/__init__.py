"""From a user's callable to `Dynamics`."""
