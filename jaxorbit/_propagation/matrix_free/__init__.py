"""Integration of a large system on the host, with a tape in place of Jacobians."""
