"""A log in, and an answer with its evidence out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["Analysis", "Change", "analyze", "what_if"]

_MODULES = {"Analysis": "result", "Change": "intervening", "analyze": "run", "what_if": "intervening"}

if TYPE_CHECKING:
    from ssem_jax.analysis.intervening import Change, what_if
    from ssem_jax.analysis.result import Analysis
    from ssem_jax.analysis.run import analyze
else:

    def __getattr__(name: str) -> Any:
        """Each is imported at its first use, so that a command can check its options without JAX."""
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
