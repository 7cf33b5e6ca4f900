"""Work on other threads. XLA compiles and runs without Python's lock, so those parts overlap."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import jax


def leave_threads_spare() -> None:
    """Call it before JAX starts, once the number of CPU devices is set.

    A batch of factorisations waits on a thread of XLA's pool for work that it has given to that pool. With a device on
    each thread, all can wait at once, for ever.
    """
    devices = jax.config.values["jax_num_cpu_devices"]
    if devices > 1:
        os.environ.setdefault("PJRT_NPROC", str(max(2 * devices, os.cpu_count() or 1)))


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
