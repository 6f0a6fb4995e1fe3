"""A quick search among the pilots, steered by what is left of the data.

The data is far longer than the pilots, so it shows well where the senders are. A beam that passes
one direction and suppresses the rest (Capon, 1969) then hears few of them. In such a beam a short
pilot stands out, even if the slot holds far more devices than it could separate. Often that is a
weak path of a device whose main path lies in a crowd. The guesses need not be sure, since the data
tests each.
"""

from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import correlate, gram, in_batches, power, steering
from .remainder import Remainder

_DELAY_STEP = 1 / 3  # samples
_MOST_DIRECTIONS = 128
_CANDIDATES, _MOST_GUESSES, _MOST_PATHS = 24, 8, 6
_LEAST_NATS = 6.0  # of a candidate's first path
_FOR_A_PATH = 9.0  # nats, which each further one must explain
_FOR_A_NEIGHBOUR = 2.0  # nats less, at the first one's delay, and again in its beam
_ALIKE = 0.7  # the coherence from which two directions are one


class PathGuess(NamedTuple):
    """Some paths of a device, the strongest first, as indices of directions and of delays."""

    nats: float
    device: int
    directions: list[int]
    delays: list[int]
    gains: np.ndarray


class Steered:
    """The pilots that are left, as the beams hear them."""

    def __init__(self, remainder: Remainder) -> None:
        site, colour = remainder.site, remainder.colour()
        self._system, self._decoded = (system := site.system), list(remainder.decoded)
        waves = site.view.in_space(site.steering_waves.T).T.astype(np.complex64)
        white = waves @ colour.whitener
        norms = np.linalg.norm(white, axis=1) + 1e-15
        self._numbers = np.argsort(norms / np.linalg.norm(waves, axis=1))[:_MOST_DIRECTIONS]
        self._waves, self._beams = (
            x[self._numbers] / norms[self._numbers, None] for x in (waves, white)
        )
        self._delays = system.first_delay + np.arange(-1, system.num_delays + 1, _DELAY_STEP)
        self._shapes = steering(self._delays, system.subcarriers, system.num_subcarriers)
        self._heard = self._beams.conj() @ (remainder.pilots() @ colour.whitener).T
        self._norms = np.linalg.norm(system.pilots, axis=1)

    def guesses(self, tried: set[tuple[int, int]]) -> dict[int, np.ndarray]:
        """The (B, R) channels of the likeliest devices, one to a beam. They are added to ``tried``,
        each with its delay, and none that is there already is given."""
        firsts = [x for x in self._firsts() if (x.device, x.delays[0] // 3) not in tried]
        kept: list[PathGuess] = []
        for guess in sorted(map(self._grown, firsts[:_CANDIDATES]), key=lambda each: -each.nats):
            beams = self._beams[[each.directions[0] for each in kept]]
            if not (np.abs(beams @ self._beams[guess.directions[0]].conj()) > _ALIKE).any():
                kept.append(guess)
        tried.update((each.device, each.delays[0] // 3) for each in kept[:_MOST_GUESSES])
        return {each.device: self._channel(each) for each in kept[:_MOST_GUESSES]}

    def surprise(self) -> float:
        """The nats by which the best match passes what chance would give."""
        cells = self._system.num_devices * self._heard.shape[0] * len(self._delays)
        return max((each.nats for each in self._firsts()), default=0) - np.log(cells)

    def _firsts(self) -> list[PathGuess]:
        """Each device's best path, the best first."""
        found, cells = [], len(self._heard) * len(self._delays)
        for devices in in_batches(np.setdiff1d(range(len(self._norms)), self._decoded), cells):
            nats, directions, delays = _best_cells(self._shares(self._heard, devices))
            nats = self._nats(nats, devices)
            for row in np.flatnonzero(nats > _LEAST_NATS).tolist():
                where = [int(directions[row])], [int(delays[row])]
                found.append(PathGuess(float(nats[row]), int(devices[row]), *where, np.zeros(0)))
        return sorted(found, key=lambda each: -each.nats)

    def _shares(self, heard: np.ndarray, devices: np.ndarray) -> np.ndarray:
        """(devices, directions, delays), the share of a beam's energy that each path explains."""
        pilots = self._system.pilots[devices] / self._norms[devices, None]
        shares = power(correlate(heard, pilots, self._shapes))
        shares /= ((pilots != 0).astype("f4") @ power(heard).T + 1e-30)[..., None]
        return shares

    def _nats(self, shares: np.ndarray, devices: np.ndarray | int) -> np.ndarray:
        """Minus the log of the chance that noise of any level gives such a share."""
        lengths = np.count_nonzero(self._system.pilots[devices], axis=-1)
        return (1 - lengths) * np.log1p(-np.minimum(shares, 0.9999))

    def _grown(self, guess: PathGuess) -> PathGuess:
        """With further paths, by orthogonal matching pursuit."""
        nats, device, directions, delays, _ = guess
        pilot = self._system.pilots[device] / self._norms[device]
        bonus = np.add.outer(
            np.abs(self._beams @ self._beams[directions[0]].conj()) > _ALIKE,
            np.abs(self._delays - self._delays[delays[0]]) < 1,
            dtype="f4",
        )
        while True:
            rows = (self._shapes[delays] * pilot).astype(np.complex64)
            leaks = gram(self._beams, self._beams[directions])
            overlaps = leaks[directions] * gram(rows, rows) + 1e-3 * np.eye(len(rows))
            gains = np.linalg.solve(overlaps, np.vecdot(rows, self._heard[directions]))
            if len(rows) == _MOST_PATHS:
                break
            left = self._heard - (leaks * gains.astype(np.complex64)) @ rows
            more = self._nats(self._shares(left, np.array([device])), device).astype("f4")
            best, direction, delay = _best_cells(more + _FOR_A_NEIGHBOUR * bonus)
            if best[0] < _FOR_A_PATH:
                break
            nats += best[0] - _FOR_A_PATH
            directions, delays = [*directions, direction[0]], [*delays, delay[0]]
        return PathGuess(nats, device, directions, delays, gains / self._norms[device])

    def _channel(self, guess: PathGuess) -> np.ndarray:
        band = self._system.num_subcarriers
        shapes = steering(self._delays[guess.delays], np.arange(band), band)
        return (shapes.T * guess.gains @ self._waves[guess.directions]).astype(np.complex64)


def _best_cells(maps: np.ndarray) -> tuple[np.ndarray, ...]:
    """The largest value of each matrix of a stack, its row and its column."""
    rows = maps.max(axis=2).argmax(axis=1)
    lines = maps[np.arange(len(maps)), rows]
    return lines.max(axis=1), rows, lines.argmax(axis=1)
