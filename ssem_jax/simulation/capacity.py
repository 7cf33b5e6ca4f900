"""How many runs a device takes side by side."""

from typing import Any

_SHARE = 0.8  # of a device's memory; its allocator needs some slack
_HOST_BYTES = 1e9
_MOST_LANES_IN_CACHE, _CACHE_BYTES = 512, 16e6  # more lanes, or more of their states, fall out of cache
_FEW = 5  # segments on a core; up to so many, a batch takes longer to compile than it saves


def default_memory(devices: list[Any]) -> float:
    """The bytes that a program may use on each."""
    return min(_SHARE * limit if (limit := _own_memory(device)) else _HOST_BYTES for device in devices)


def most_lanes(device: Any, runs: int, segments: int, state_bytes: int) -> float:
    """A device with memory of its own takes all that fit. One that works in the host's is fastest within its cache."""
    if _own_memory(device):
        return runs
    if runs * segments <= _FEW:
        return 1
    return min(runs, _CACHE_BYTES / state_bytes, _MOST_LANES_IN_CACHE)


def _own_memory(device: Any) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", 0)
