"""Reads the text of a compiled program."""

import re
from collections.abc import Iterator
from functools import cached_property

_CALLED = r"(?:calls|to_apply|body|condition|\w+_computation)=%([\w.-]+)|branch_computations=\{([^}]*)\}"


class Program:
    """A whole run of `rounds` rounds, as XLA has optimised it."""

    def __init__(self, text: str, rounds: int) -> None:
        self.text, self.rounds = text, rounds
        found = re.findall(r"^(?:ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
        self.computations = {name: body.splitlines() for name, body in found}

    @property
    def kernels(self) -> int:
        return self.text.count(" fusion(")

    @property
    def loops(self) -> int:
        return self.text.count(" while(")

    @cached_property
    def every_round(self) -> list[str]:
        """The instructions that a round runs whatever the data."""
        lines = self.text.splitlines()
        (run,) = (line for line in lines if " while(" in line and f'"n":"{self.rounds}"' in line)
        return list(self._inside(run))

    @property
    def decisions(self) -> list[str]:
        """Those of a round that an accelerator would leave to the host."""
        return list(filter(_is_decided_by_data, self.every_round))

    def _inside(self, caller: str) -> Iterator[str]:
        for single, several in re.findall(_CALLED, caller):
            for name in re.findall(r"[\w.-]+", single or several):
                for line in self.computations[name]:
                    yield line
                    if not _is_decided_by_data(line):
                        yield from self._inside(line)


def _is_decided_by_data(instruction: str) -> bool:
    return " conditional(" in instruction or (" while(" in instruction and "known_trip_count" not in instruction)
