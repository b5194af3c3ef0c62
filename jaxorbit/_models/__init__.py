"""Models from files: their formulas, the systems built from them, and a reader for each format."""
