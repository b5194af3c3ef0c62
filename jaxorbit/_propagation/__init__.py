"""Where a state goes in a given time, and the derivative of that. See `propagator`."""
