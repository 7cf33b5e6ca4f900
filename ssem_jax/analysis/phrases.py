"""Pieces of the sentences of a verdict."""

from collections.abc import Callable, Iterator, Sequence

from ssem_jax.analysis.fits.protocol import Json
from ssem_jax.names import quoted
from ssem_jax.report.page import number

_MOST_NAMED = 12
_FEWEST_BEYOND = 10  # rounds past a quantile


def listing(names: Sequence[str]) -> str:
    return series([quoted(name) for name in names])


def series(items: Sequence[str]) -> str:
    if len(items) > _MOST_NAMED:
        return f"{', '.join(items[:_MOST_NAMED])} and {len(items) - _MOST_NAMED} more"
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else "".join(items) or "nothing"


def amount(summary: Json, value: float) -> str:
    return f"{number(value)} {summary['unit']}".strip()


def per_round(summary: Json) -> str:
    """A mean is per round, and a quantile is not."""
    return f" per {summary['round']}" if summary["quantile"] is None else ""


def interval(estimate: Json, show: Callable[[float], str] = number) -> str:
    return "" if estimate["low"] is None else f" (95% interval {show(estimate['low'])} to {show(estimate['high'])})"


def thin_tail(summary: Json, *data: Json) -> Iterator[tuple[str, str]]:
    """A warning, if a quantile rests on a handful of rounds in any of these logs."""
    if (quantile := summary["quantile"]) is None:
        return
    beyond = min(each["rounds_fitted"] for each in data) * min(quantile, 1 - quantile)
    if beyond < _FEWEST_BEYOND:
        rounds = f"{summary['round']}s"
        yield "thin_tail", f"Under {_FEWEST_BEYOND} {rounds} lie past p{100 * quantile:g}, so a handful decide it."
