"""What the stopping rule asks for, unless it is told otherwise. Nothing here imports JAX."""

TOLERANCE = 0.01
CONFIDENCE = 0.95
LEAST_CONFIDENCE = 0.5
MOST_CONFIDENCE = 0.99999
