"""Tables of multi-indices. They are built with NumPy while tracing, and enter programs as constants."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from functools import cache

import numpy as np
from jaxtyping import Float, Int

Monomial = tuple[int, ...]  # its variables in rising order, each as often as its power
Partition = tuple[int, ...]  # its parts, largest first


@cache
def monomials(variables: int, order: int) -> dict[Monomial, int]:
    """The distinct monomials of one order, and the place of each."""
    listed = itertools.combinations_with_replacement(range(variables), order)
    return {monomial: place for place, monomial in enumerate(listed)}


def count(variables: int, degree: int) -> int:
    return math.comb(variables + degree, degree)


@cache
def exponents(variables: int, degree: int) -> Int[np.ndarray, "terms variables"]:
    """Every multi-index up to `degree`, by order. Row 0 is the constant and row `1 + i` is variable `i`."""
    listed = (monomial for order in range(degree + 1) for monomial in monomials(variables, order))
    return np.array([np.bincount(np.array(monomial, int), minlength=variables) for monomial in listed], np.int32)


@cache
def factorials(variables: int, degree: int) -> Float[np.ndarray, " terms"]:
    """`alpha!` for each row of `exponents`."""
    return np.array([float(math.factorial(p)) for p in range(degree + 1)])[exponents(variables, degree)].prod(1)


@cache
def splits(variables: int, left: int, right: int) -> list[tuple[Int[np.ndarray, " terms"], Int[np.ndarray, " terms"]]]:
    """The ways to cut every monomial into two of the orders `left` and `right`, as the places of both parts."""
    order = left + right

    def places(positions: Sequence[int]) -> np.ndarray:
        place = monomials(variables, len(positions))
        return np.array([place[tuple(whole[i] for i in positions)] for whole in monomials(variables, order)], np.int32)

    lefts = itertools.combinations(range(order), left)
    return [(places(taken), places([i for i in range(order) if i not in taken])) for taken in lefts]


def partitions(number: int, largest: int) -> list[Partition]:
    """The ways to write `number` as a sum of parts of at most `largest`."""
    if number == 0:
        return [()]
    firsts = range(min(number, largest), 0, -1)
    return [(first, *rest) for first in firsts for rest in partitions(number - first, first)]


def symmetries(partition: Partition) -> int:
    """The ways to swap equal parts."""
    return math.prod(map(math.factorial, Counter(partition).values()))


@cache
def interpolation(variables: int, degree: int) -> tuple[Float[np.ndarray, "rays variables"], tuple[np.ndarray, ...]]:
    """Directions, and for each order from 1 the matrix that turns derivatives along them into mixed derivatives."""
    powers, divisors = exponents(variables, degree), factorials(variables, degree)
    orders = powers.sum(1)
    rays = powers[orders == degree] / degree
    along = (rays[:, None] ** powers).prod(2) / divisors
    return rays, tuple(np.linalg.pinv(math.factorial(k) * along[:, orders == k]) for k in range(1, degree + 1))


@cache
def factors(variables: int, degree: int) -> Int[np.ndarray, "factors terms"]:
    """Each term's non-zero powers, as `power * variables + variable`. Spare places hold a power of zero."""
    powers = exponents(variables, degree)
    used = np.argsort(powers == 0, axis=1, kind="stable")[:, : max(min(variables, degree), 1)]
    return (np.take_along_axis(powers, used, axis=1) * variables + used).T.astype(np.int32)
