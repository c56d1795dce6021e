"""The order of an epoch, which checkpoints rely on: that of Grain's `MapDataset.shuffle`.

Four rounds of the Simon cipher permute the numbers of an even count of bits, and a number that
lands past the last example is enciphered again (Black and Rogaway's cycle walking).
"""

from __future__ import annotations

import numpy as np

from spp_jax.shapes import Host, Int

_ROUNDS = 4
_LEAST_HALF_BITS = 8
_WORD = 2**32


def _round_keys(seed: int) -> list[int]:
    """The four words that C++'s `std::seed_seq` makes of one seed."""

    def scrambled(word: int, factor: int) -> int:
        return factor * (word ^ word >> 27) % _WORD

    # The word at work is always the first, since each step ends by sending it to the back.
    first = second = third = last = 0x8B8B8B8B
    for offset in (1, 1 + seed, 2, 3):
        mixed = scrambled(first ^ second ^ last, 1664525)
        new = (mixed + offset) % _WORD
        first, second, third, last = (second + mixed) % _WORD, (third + new) % _WORD, last, new
    for offset in range(_ROUNDS):
        mixed = scrambled((first + second + last) % _WORD, 1566083941)
        new = (mixed - offset) % _WORD
        first, second, third, last = second ^ mixed, third ^ new, last, new
    return [first, second, third, last]


def _enciphered(half_bits: int, seed: int) -> Int[Host, "N"]:
    """What each number of twice so many bits becomes."""
    mask, halves = 2**half_bits - 1, np.arange(2**half_bits, dtype=np.uint32)

    def turned(bits: int) -> Int[Host, "H"]:
        return (halves << bits | halves >> half_bits - bits) & mask

    simon = (turned(1) & turned(8)) ^ turned(2)
    high, low = halves[:, None], halves[None, :]
    for key in _round_keys(seed):
        high, low = low, high ^ simon[low] ^ (key & mask)
    return (high << half_bits | low).ravel()


def permutation(count: int, seed: int) -> Int[Host, "count"]:
    """The numbers below `count`, in the order that a 32-bit `seed` decides.

    >>> permutation(8, seed=42).tolist()
    [4, 6, 7, 3, 0, 5, 1, 2]
    """
    half_bits = max(_LEAST_HALF_BITS, ((count - 2).bit_length() + 1) // 2)
    landing = _enciphered(half_bits, seed)
    if count > len(landing):
        # Grain's cipher is a bit short for 4**k + 1 examples: it repeats one, and loses the last.
        return np.append(landing, np.uint32(count - 1))
    while (landing[:count] >= count).any():
        # All walks advance together, so each pass doubles their stride.
        landing = np.where(landing < count, landing, landing[landing])
    return landing[:count].copy()
