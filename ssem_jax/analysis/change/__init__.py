"""What changed between a baseline and a log."""
