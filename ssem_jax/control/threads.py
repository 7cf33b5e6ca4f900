"""Work on other threads. XLA compiles and runs without Python's lock, so those parts overlap."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax


@contextmanager
def side_by_side(threads: int = 1) -> Iterator[Callable[..., Future[Any]]]:
    """Yields `submit(function, *arguments)`. The work has the caller's precision, which JAX keeps for each thread."""
    x64, pool = jax.config.values["jax_enable_x64"], ThreadPoolExecutor(threads)

    def work(function: Callable[..., Any], *arguments: Any) -> Any:
        with jax.enable_x64(x64):
            return function(*arguments)

    try:
        yield lambda *call: pool.submit(work, *call)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
