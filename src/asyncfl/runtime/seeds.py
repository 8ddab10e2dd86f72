"""Randomness that is the same on every node, platform and Python version."""

import hashlib
import random


def derive(*parts: int | str | None) -> int:
    """32 bits, the most that every common generator accepts as a seed."""
    return int.from_bytes(hashlib.blake2b(repr(parts).encode(), digest_size=4).digest(), "little")


def draw(population: int, count: int, seed: int) -> set[int]:
    """`count` distinct numbers below `population`, by Floyd's method, in time that depends on `count`."""
    generator = random.Random(seed)  # of its methods, only random() is stable across versions
    drawn: set[int] = set()
    for top in range(population - count, population):
        pick = int(generator.random() * (top + 1))
        drawn.add(top if pick in drawn else pick)
    return drawn
