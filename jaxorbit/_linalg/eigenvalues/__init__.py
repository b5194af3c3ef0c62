"""The spectrum of a dense matrix, and the right end of that of a large one."""
