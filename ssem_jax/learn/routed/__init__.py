"""The fit of rounds that carry their own edges, in NumPy."""
