"""Logs in: files and frames to arrays of rounds by nodes. Nothing here imports JAX."""

from ssem_jax.io.logs.log import Log
from ssem_jax.io.logs.read import read_log
from ssem_jax.io.logs.side_tables import Link, read_links, read_node_values

__all__ = ["Link", "Log", "read_links", "read_log", "read_node_values"]
