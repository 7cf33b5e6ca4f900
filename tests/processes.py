"""New processes that have none of the suite's own settings."""

import os
import subprocess
import sys
from pathlib import Path


def users_environment(folder):
    plain = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    return plain | {"XDG_CACHE_HOME": str(folder / "cache"), "PYTHONPATH": str(Path(__file__).parents[1])}


def as_user(folder, *arguments):
    """What `python` prints with these arguments."""
    command, environment = [sys.executable, *arguments], users_environment(folder)
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout
