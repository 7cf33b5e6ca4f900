"""`python -m ssem_jax` is `ssem`."""

from ssem_jax.cli import run

run()
