"""The names of agents. Nothing here imports JAX."""

import re

DEFINED_ON_Z = ("ssem-ucb", "jo", "norm", "sem-ucb", "cucb")
BUILT_IN = ("default", *DEFINED_ON_Z, "sgb", "mets", "mets-sem", "igp-ucb", "gp-ucb", "linear-ts", "uniform")


def name_and_settings(spec: str) -> list[str]:
    return re.split("[:,]", spec.strip())
