"""Plain logs, long or wide."""
