"""The LDPC codes of 3GPP TS 38.212, clause 5.3.2, with a layered sum-product decoder.

A word has the message, filler zeros, and then the parity bits. Each row of the base graph is a
*layer* of Z checks that share no bit, so one layer of many words is updated at once.
"""

from functools import cache
from pathlib import Path

import numpy as np

MESSAGE_COLUMNS = {1: 22, 2: 10}  # of each base graph
_SETS = (2, 3, 5, 7, 9, 11, 13, 15)  # a lifting size is one of these times a power of two
LIFTING_SIZES = sorted(a << j for a in _SETS for j in range(8) if a << j <= 384)
_CORE = 4  # layers, whose parity bits depend on each other
_PUNCTURED = 2  # columns at the start, which are never sent

_MOST_SWEEPS = 30
_PATIENCE = 4  # sweeps in which a word's beliefs must grow by
_LEAST_GROWTH = 1.01  # this factor, or else it is given up
_LOUDEST = 14.0  # the largest LLR that is believed, so that a check can overrule any one bit
_UNDECIDED = 1e-3  # a smaller LLR leaves a bit unknown, though its sign may satisfy every check
_AT_ONCE = 4096  # checks in a layer, over all words; more would not fit in the cache
_NEARLY_ONE, _NEARLY_ZERO = np.float32(1 - 3e-7), np.float32(1e-12)


@cache
def _base_graph(number: int) -> np.ndarray:
    return np.loadtxt(Path(__file__).with_name(f"base_graph_{number}.txt"), int)


class LdpcCode:
    """A lifted graph, cut to the parity bits that are sent.

    Args:
        graph: 1 or 2.
        lifting: Z, one of ``LIFTING_SIZES``.
        message_bits: Those of a word that are not filler.
        sent_bits: How many bits are read from the circular buffer.

    Attributes:
        buffer: The places in a word of the bits that can be sent, in their order.
    """

    def __init__(self, graph: int, lifting: int, message_bits: int, sent_bits: int) -> None:
        table, parity = _base_graph(graph), MESSAGE_COLUMNS[graph] * lifting
        self.message_bits, self._parity, self._lifting = message_bits, parity, lifting
        places = np.arange(_PUNCTURED * lifting, (table[:, 1].max() + 1) * lifting)
        self.buffer = places[(places < message_bits) | (places >= parity)][:sent_bits]
        rows = max((self.buffer[-1] - parity) // lifting + 1, _CORE)
        self.length = parity + rows * lifting
        odd = lifting // (lifting & -lifting)
        shifts = table[:, 2 + _SETS.index(odd if odd > 1 else 2), None]
        starts = table[:, 1] * lifting
        bits = starts[:, None] + (np.arange(lifting) + shifts) % lifting
        is_used = (starts < message_bits) | (starts >= parity)
        self._layers = [bits[is_used & (table[:, 0] == row)] for row in range(rows)]
        self._edges = np.vstack(self._layers)
        self._firsts = np.cumsum([0, *map(len, self._layers[:-1])])

    def encode(self, messages: np.ndarray) -> np.ndarray:
        """(words, length) from (words, message_bits)."""
        words = np.zeros((self.length, len(messages)), np.uint8)
        words[: self.message_bits] = messages.T
        # In the sum of the core's checks, all parity bits cancel but one turn of the first column.
        core = np.vstack(self._layers[:_CORE])
        turns, counts = np.unique(
            core[core[:, 0] // self._lifting == self._parity // self._lifting],
            axis=0,
            return_counts=True,
        )
        words[turns[counts % 2 == 1][0]] = np.bitwise_xor.reduce(words[core])
        for layer in self._layers[: _CORE - 1] + self._layers[_CORE:]:  # each adds its last column
            words[layer[-1]] = np.bitwise_xor.reduce(words[layer[:-1]])
        return words.T

    def decode(self, llrs: np.ndarray, sweeps: int = _MOST_SWEEPS) -> tuple[np.ndarray, np.ndarray]:
        """From (words, buffer) LLRs, which are positive for a 1.

        Returns:
            The (words, length) posterior LLRs, and whether each word's parity checks all hold.
        """
        halves = np.zeros((self.length, len(llrs)), np.float32)  # of log(P(0) / P(1))
        halves[self.buffer] = -0.5 * np.clip(llrs, -_LOUDEST, _LOUDEST).T
        halves[self.message_bits : self._parity] = 2 * _LOUDEST
        holds, step = np.zeros(len(llrs), bool), max(_AT_ONCE // self._lifting, 1)
        for start in range(0, len(llrs), step):
            part = slice(start, start + step)
            holds[part] = self._settle(halves[:, part], sweeps)
        return -2 * halves.T, holds

    def _settle(self, halves: np.ndarray, sweeps: int) -> np.ndarray:
        """Sweep in place. A word leaves once its checks hold, or its beliefs stop growing."""
        holds, left = np.zeros(halves.shape[1], bool), np.arange(halves.shape[1])
        beliefs = np.ascontiguousarray(halves)
        messages = np.zeros((*self._edges.shape, len(left)), np.float32)
        sizes = np.zeros((sweeps + _PATIENCE, len(left)))
        for done in range(sweeps):
            for layer, first in zip(self._layers, self._firsts, strict=True):
                _update(beliefs, layer, messages[first : first + len(layer)])
            magnitudes = np.abs(beliefs[: self.message_bits])
            holds[left] = self._checks_hold(beliefs) & (magnitudes.min(axis=0) > _UNDECIDED / 2)
            sizes[done, left] = magnitudes.mean(axis=0)
            is_stuck = sizes[done, left] <= _LEAST_GROWTH * sizes[done - _PATIENCE, left]
            if (is_over := holds[left] | is_stuck | (done == sweeps - 1)).any():
                halves[:, left[is_over]], left = beliefs[:, is_over], left[~is_over]
                if not len(left):
                    break
                beliefs, messages = (x.compress(~is_over, axis=-1) for x in (beliefs, messages))
        return holds

    def _checks_hold(self, beliefs: np.ndarray) -> np.ndarray:
        ones = np.packbits(beliefs < 0, axis=1).take(self._edges, axis=0)  # eight words in a byte
        failed = np.bitwise_or.reduce(np.bitwise_xor.reduceat(ones, self._firsts), axis=(0, 1))
        return np.unpackbits(failed, count=beliefs.shape[1]) == 0


def _update(beliefs: np.ndarray, layer: np.ndarray, messages: np.ndarray) -> None:
    """One layer's checks, in place: ``artanh(p / t) = log((t + p) / (t - p)) / 2``, where t is the
    tanh of what a bit believes without the check, and p is the product of all its bits' t."""
    others = beliefs.take(layer, axis=0)
    others -= messages
    soft = np.tanh(others)
    soft += _NEARLY_ZERO
    product = np.multiply.reduce(soft) * _NEARLY_ONE
    np.add(soft, product, out=messages)
    soft -= product
    messages /= soft
    np.log(messages, out=messages)
    messages *= 0.5
    others += messages
    beliefs[layer] = others
