"""The question of which nodes to choose."""
