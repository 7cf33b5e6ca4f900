"""What stalls an accelerator, counted in the lowered program."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax

import ssem_jax as ssem

LOOPS, BRANCHES, FIXED = "Loops that the host decides", "Branches that the host decides", "Loops of fixed length"
OPERATIONS, IMPRECISE = "Operations", "Matrix products with no stated precision"
KINDS = (LOOPS, BRANCHES, FIXED, "Sorts", "Scatters", IMPRECISE, OPERATIONS)
_NAMED = {"case": BRANCHES, "if": BRANCHES, "sort": "Sorts", "top_k": "Sorts", "scatter": "Scatters"}
_FREE = ("constant", "return", "reshape", "broadcast_in_dim", "call")


def count_round(agent: ssem.Agent, problem: ssem.Problem) -> dict[str, tuple[int, int]]:
    """Of each kind, how many every round meets, and how many there are in all."""
    # A whole run, whose last loop is over the rounds. In a lone step, the lanes would not share their clock.
    runs = jax.vmap(lambda key: ssem.simulate(key, agent, problem, rounds=2))
    traced = jax.jit(runs).trace(jax.random.split(jax.random.key(0), 2))
    module = traced.lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {function.attributes["sym_name"].value: function.operation for function in module.body}
    *_, run = (each for each in _inside(functions["main"], functions) if each.name == "stablehlo.while")
    always, all_told = Counter(_kinds(run, functions, False)), Counter(_kinds(run, functions, True))
    return {kind: (always[kind], all_told[kind]) for kind in KINDS}


def _inside(operation: Any, functions: dict[str, Any]) -> Iterator[Any]:
    """The operations in its regions, with those of the functions that they call."""
    for each in (each.operation for region in operation.regions for block in region for each in block):
        if each.name == "func.call":
            yield from _inside(functions[each.attributes["callee"].value], functions)
        else:
            yield each


def _kinds(operation: Any, functions: dict[str, Any], everywhere: bool) -> Iterator[str]:
    for each in _inside(operation, functions):
        name = each.name.partition(".")[2]
        kind = (FIXED if _has_fixed_length(each) else LOOPS) if name == "while" else _NAMED.get(name)
        if name == "dot_general" and "HIGHEST" not in str(each.attributes.get("precision_config")):
            kind = IMPRECISE
        yield from [kind] * (kind is not None) + [OPERATIONS] * (name not in _FREE)
        if kind == FIXED or (everywhere and kind in (LOOPS, BRANCHES)):
            yield from _kinds(each, functions, everywhere)


def _has_fixed_length(loop: Any) -> bool:
    """Its test compares a counter with a constant."""
    names = [each.operation.name.partition(".")[2] for each in loop.regions[0].blocks[0]]
    return sorted(names) == ["compare", "constant", "return"]
