"""How much memory a benchmark took."""

import resource
from pathlib import Path


def peak_gigabytes() -> float:
    """Of this process alone. On Linux, `getrusage` would count its parent's peak too."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
