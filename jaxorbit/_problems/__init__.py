"""The kinds of solution, each with its equations, tests, result and public calls."""
