"""A log in, and an answer with its evidence out."""

from ssem_jax.analysis.result import Analysis
from ssem_jax.analysis.run import analyze
from ssem_jax.analysis.what_if import Change, what_if

__all__ = ["Analysis", "Change", "analyze", "what_if"]
