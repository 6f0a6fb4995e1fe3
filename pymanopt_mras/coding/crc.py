"""The cyclic redundancy checks of 3GPP TS 38.212, clause 5.1.

A check is linear, so it is the sum of the remainders of the message's ones.
"""

from functools import lru_cache

import numpy as np

# The generators, with the coefficient of D^k in bit k.
CRC_24A, CRC_24B, CRC_16 = 0x1864CFB, 0x1800063, 0x11021


def crc_length(generator: int) -> int:
    """The number of check bits."""
    return generator.bit_length() - 1


@lru_cache(maxsize=32)
def _remainders(generator: int, count: int) -> np.ndarray:
    """Of each place in a word of so many bits, the first of which has the highest power."""
    values, top = [1], 1 << crc_length(generator)
    for _ in range(count - 1):
        doubled = values[-1] << 1
        values.append(doubled ^ generator if doubled & top else doubled)
    return np.array(values[::-1], np.uint32)


def remainder(words: np.ndarray, generator: int) -> np.ndarray:
    """Of each row of bits. It is 0 where a row ends with its own check."""
    return np.bitwise_xor.reduce(words * _remainders(generator, words.shape[-1]), axis=-1)


def with_crc(messages: np.ndarray, generator: int) -> np.ndarray:
    """Each row of bits, followed by its check."""
    length = crc_length(generator)
    words = np.concatenate([messages, np.zeros((*messages.shape[:-1], length), np.uint8)], axis=-1)
    words[..., -length:] = remainder(words, generator)[..., None] >> np.arange(length)[::-1] & 1
    return words
