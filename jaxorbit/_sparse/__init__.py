"""The Jacobian of a field with many components, on the host, without an n x n array."""
