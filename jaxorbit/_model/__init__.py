"""A user's callable as arrays and a traced program."""
