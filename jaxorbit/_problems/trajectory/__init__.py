"""Plain simulation: the initial value problem."""
