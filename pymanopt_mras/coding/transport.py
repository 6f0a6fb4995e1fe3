"""One transport block of NR's shared channel: 3GPP TS 38.212, clauses 5.2.2, 5.4.2, 5.5 and 6.2.

The payload gets a CRC, and is cut into code blocks. Each is encoded, read from its circular buffer
at redundancy version 0, and interleaved over the bits of the symbols. There is one layer.
"""

from typing import NamedTuple

import numpy as np

from .crc import CRC_16, CRC_24A, CRC_24B, crc_length, remainder, with_crc
from .ldpc import LIFTING_SIZES, MESSAGE_COLUMNS, LdpcCode

_LARGEST_BLOCK = {1: 8448, 2: 3840}  # bits, on each base graph
_SHORT = 3824  # bits of payload, up to which the CRC has 16 bits


class Decoded(NamedTuple):
    """Each payload, or None where a check fails; and the (payloads, coded bits) posterior LLRs."""

    payloads: list[bytes | None]
    llrs: np.ndarray


class TransportCode:
    """The code of one size of payload.

    The standard's sizes divide evenly among the code blocks. Other sizes get zeros after the CRC.

    Args:
        symbols: How many modulation symbols carry it.
        order: The bits in each.
        rate: The nominal one, which picks the base graph.
    """

    def __init__(self, payload_bytes: int, symbols: int, order: int, rate: float) -> None:
        self._size = size = 8 * payload_bytes
        self._crc = CRC_24A if size > _SHORT else CRC_16
        graph = 2 if size <= 292 or (size <= _SHORT and rate <= 0.67) or rate <= 0.25 else 1
        whole, largest = size + crc_length(self._crc), _LARGEST_BLOCK[graph]
        self._count = count = 1 if whole <= largest else -(-whole // (largest - 24))
        self._share = -(-whole // count)
        message = self._share + 24 * (count > 1)
        columns = MESSAGE_COLUMNS[graph]
        if graph == 2:
            columns = 10 if whole > 640 else 9 if whole > 560 else 8 if whole > 192 else 6
        lifting = next(z for z in LIFTING_SIZES if columns * z >= message)
        lengths = order * ((symbols + np.arange(count)) // count)  # the later blocks get the rest
        self._ldpc = LdpcCode(graph, lifting, message, max(lengths[-1], 1))
        self.coded_bits = symbols * order
        # For each coded bit: its block, and its place in that block's buffer.
        self._blocks = np.repeat(np.arange(count), lengths)
        turns = [np.arange(length).reshape(order, -1).T.ravel() for length in lengths]
        self._places = np.concatenate(turns) % len(self._ldpc.buffer)

    def encode(self, payloads: list[bytes]) -> np.ndarray:
        """(payloads, coded bits). A byte's highest bit comes first."""
        bits = np.unpackbits(np.frombuffer(b"".join(payloads), np.uint8)).reshape(-1, self._size)
        bits = with_crc(bits, self._crc)
        bits = np.pad(bits, ((0, 0), (0, self._count * self._share - bits.shape[1])))
        blocks = bits.reshape(-1, self._share)
        words = self._ldpc.encode(with_crc(blocks, CRC_24B) if self._count > 1 else blocks)
        return self._as_sent(words)

    def decode(self, llrs: np.ndarray, **options: int) -> Decoded:
        """From (payloads, coded bits) LLRs, which are positive for a 1."""
        count, width = len(llrs) * self._count, len(self._ldpc.buffer)
        blocks = self._blocks + self._count * np.arange(len(llrs))[:, None]
        summed = np.bincount((blocks * width + self._places).ravel(), llrs.ravel(), count * width)
        beliefs, holds = self._ldpc.decode(summed.reshape(count, width), **options)
        messages = (beliefs[:, : self._ldpc.message_bits] > 0).view(np.uint8)
        if self._count > 1:
            holds &= remainder(messages, CRC_24B) == 0
        bits = messages[:, : self._share].reshape(len(llrs), -1)
        holds = np.logical_and.reduce(holds.reshape(len(llrs), -1), axis=1)
        holds &= remainder(bits[:, : self._size + crc_length(self._crc)], self._crc) == 0
        rows = np.packbits(bits[:, : self._size], axis=1)
        payloads = [
            row.tobytes() if is_right else None for row, is_right in zip(rows, holds, strict=True)
        ]
        return Decoded(payloads, self._as_sent(beliefs))

    def _as_sent(self, words: np.ndarray) -> np.ndarray:
        """(payloads, coded bits), from a row for each code block."""
        places = self._blocks * self._ldpc.length + self._ldpc.buffer[self._places]
        return words.reshape(-1, self._count * self._ldpc.length).take(places, axis=1)
