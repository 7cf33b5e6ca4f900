"""The endings of the two files that JAX's cache has for each program. Nothing here imports NumPy."""

ENTRY = "-cache"
LAST_USE = "-atime"
