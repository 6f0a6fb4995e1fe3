"""A slot's grid, less the packets that have been decoded.

A decoded packet is a pilot as long as the slot. Its channel is fitted to it, and its signal is
taken off. The fit improves as the other devices go, so it is repeated.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymanopt_mras._helpers.arrays import energy, power, rms
from pymanopt_mras.detection.significance import noise_edge
from pymanopt_mras.payload.correction import denoised, lone_subcarriers, time_basis
from pymanopt_mras.payload.stretch import across_band
from .denoising import Colour, mean_square
from .site import Site

_EVIDENT = 8.0  # noise variances, which a gain must explain to be fitted
_NEARLY_WHITE = 1.1  # times the power that noise reaches in its loudest direction
_MISFIT = 0.05  # of the decoded devices' power in a direction, which cancelling may leave
_LATE = 0.35  # of the weakest one's power, which may be paths that are not fitted yet
_ROUNDING = 1e-5  # of that power, which single precision may leave
_FAINTEST_SENDER = 0.5  # times the noise, in one direction
_MOST_ORDERS = 4  # of the polynomials in time


class Surplus(NamedTuple):
    """What is left beyond the noise.

    Attributes:
        power: Its total on all rows.
        is_a_sender: Whether it is too much for the misfit of the decoded devices.
        could_be_read: Whether a packet this strong could be decoded.
        is_far_more: Whether it is too much even for their late paths.
    """

    power: float
    is_a_sender: bool
    could_be_read: bool
    is_far_more: bool


@dataclass
class Cancelled:
    """One decoded device.

    Attributes:
        sent: (B, T), its values. The known ones are on the scale of the data.
        known: The indices of its pilots, and of its other known values.
        channel: (B, 1, space) if it stands still, and else (B, T, space).
        pilot_gain: The pilots' amplitude over the data's.
    """

    payload: bytes
    sent: np.ndarray
    known: list[tuple[np.ndarray, ...]]
    channel: np.ndarray
    pilot_gain: float = 1.0


class Remainder:
    """The state of cancelling, in units of the grid's rms.

    Attributes:
        left: (B, T, R), with zeros where nothing was measured.
        scale: That rms.
        decoded: By device.
    """

    def __init__(self, site: Site, grid: np.ndarray, is_measured: np.ndarray) -> None:
        self.site, self.decoded, self.is_measured = site, dict[int, Cancelled](), is_measured
        received, marks = site.view.received(grid, is_measured)
        self.scale = rms(received) or 1.0
        self.left = np.ascontiguousarray(received / self.scale, np.complex64)
        self._marks = None if marks.all() else np.ascontiguousarray(marks)
        marks = marks[:, site.symbols] & site.is_used[..., None]
        self.data_marks = None if marks.all() else np.ascontiguousarray(marks)
        self.count = max(int(marks.any(axis=2).sum()), 1)
        combiners = site.view.combiners(np.arange(grid.shape[1]))
        self._combiners = None if combiners is None else combiners.astype(np.complex64)

    def data(self) -> np.ndarray:
        """(B, symbols, R), what is left where data is sent."""
        left = self.left[:, self.site.symbols]
        return np.ascontiguousarray(left if self.data_marks is None else left * self.data_marks)

    def pilots(self) -> np.ndarray:
        """(Bp, R), what is left at the system's columns."""
        return self.left[self.site.system.subcarriers, self.site.system.symbols]

    def colour(self) -> Colour:
        """That of :meth:`data`."""
        return Colour.of(mean_square(self.data(), self.count))

    def as_given(self) -> np.ndarray:
        """(Mp, T, B), what is left in the caller's rows and units."""
        grid = self.site.view.restored(self.left.T.astype(complex)) * self.scale
        return grid if self.is_measured.all() else np.ma.array(grid, mask=~self.is_measured)

    def take_off(
        self, device: int, payload: bytes, channel: np.ndarray, pilot_gain: float = 1.0
    ) -> None:
        """Cancel a packet, which came through about this channel."""
        packet = self.site.packet
        layout = packet.layout([device])
        sent = layout.sent({0: packet.encode({device: payload})[device]})[0].T
        is_pilot, is_other = layout.is_pilot[0].T, (layout.known[0] != 0).T & ~layout.is_data[0].T
        known = [np.nonzero(x) for x in (is_pilot, is_other & ~is_pilot) if x.any()]
        own = Cancelled(
            payload, np.ascontiguousarray(sent, np.complex64), known, channel[:, :1] * 0
        )
        own.sent[is_pilot] *= pilot_gain
        own.pilot_gain, self.decoded[device] = pilot_gain, own
        self._change(own, channel)

    def refit(self, colour: Colour, devices: Iterable[int], others: np.ndarray | float = 0) -> None:
        """Improve these devices' mean channels from their data.

        ``others`` is what is believed of the undecoded devices, at the symbols with data.
        """
        if self._combiners is not None:  # one symbol's rows see too little of a channel
            return
        for own in map(self.decoded.__getitem__, devices):
            step, repeats = self.matched(own, others)
            self._change(own, self.site.denoiser(step, colour, repeats.max())[:, None])

    def refit_all(self) -> None:
        """:meth:`refit`, with all that is left taken for noise; and then the pilots' gains."""
        self.refit(colour := self.colour(), self.decoded)
        for own in self.decoded.values() if self._combiners is None else ():
            self._regain(own, colour)

    def matched(
        self, own: Cancelled, others: np.ndarray | float = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (B, R) change of a channel that its data asks for, and that data's (B,) energy."""
        symbols = self.site.symbols
        sent = own.sent[:, symbols] * self.site.is_used
        energies = power(sent).sum(axis=1)
        repeats = (energies > 0) * energies.sum() / np.float32(np.count_nonzero(energies))
        match = (sent.conj()[:, None] @ (self.data() - others))[:, 0]
        if self._combiners is not None:
            return np.zeros_like(own.channel[:, 0]), repeats
        return match / repeats.max(), repeats

    def polish(self) -> None:
        """Follow what :meth:`refit` leaves out: late paths, filters, and changes in time."""
        if self._combiners is not None:
            return
        colour = self.colour()
        for own in self.decoded.values():
            self._follow_symbols(own, colour)
            sent = own.sent * self.site.packet.is_used.T  # other devices' pilots may still be there
            is_sent = sent.any(axis=1)
            weights = power(sent).sum(axis=0) / np.count_nonzero(is_sent)
            count = min(_MOST_ORDERS, (len(self.site.symbols) + 2) // 3)
            basis = time_basis(weights[None], count)[0].astype(np.float32)
            step = (basis.T * sent.conj()[:, None] @ self.left).swapaxes(0, 1)[:, None]
            parts, shares = denoised(step, self.site.beams, np.ones(1))
            dropped = (step[0] - parts[0]) @ colour.whitener
            parts[0] += lone_subcarriers(dropped, is_sent[None]) @ colour.colourer
            is_moving = shares[1:].any()
            self._change(own, basis[: None if is_moving else 1] @ parts[:, 0].swapaxes(0, 1))
            self._regain(own, colour)

    def noise(self) -> float:
        """The variance in the quieter half of the directions."""
        values = np.linalg.eigvalsh(mean_square(self.data(), self.count))[-self.count :]
        quiet = values[: (len(values) + 1) // 2].mean()
        return float(
            max(quiet / (1 - 0.8 * np.sqrt((len(values) - 1) / self.count).clip(0, 1)), 1e-12)
        )

    def excess(self) -> "Surplus":
        """What the data holds beyond noise. Rows may differ in their noise."""
        square = mean_square(self.data(), self.count).astype(complex)
        sizes = np.sqrt(square.diagonal().real) + 1e-15
        values, vectors = np.linalg.eigh(square / np.outer(sizes, sizes))
        edge = _NEARLY_WHITE * noise_edge(len(values), self.count) / self.count
        bulks = np.cumsum(values) / np.arange(1, len(values) + 1)
        quiet = np.flatnonzero(values <= edge * np.maximum(bulks, _ROUNDING)).max(initial=0)
        beams = (vectors[:, quiet + 1 :] / sizes[:, None]).astype(np.complex64)
        loud, heard = values[quiet + 1 :] - bulks[quiet], np.zeros(beams.shape[1])
        for own in self.decoded.values():
            heard += power(self._observed(own.channel) @ beams).mean(axis=(0, 1))
        shares = loud / (heard + 1e-30)
        ratio = loud[shares > _ROUNDING].sum() / max(bulks[quiet], _ROUNDING)
        is_a_sender = bool(np.any((shares > _MISFIT) & (loud > _FAINTEST_SENDER * bulks[quiet])))
        could_be_read = ratio > 2**self.site.packet.efficiency - 1
        total = float(loud.sum() * np.mean(sizes**2))
        powers = [
            power(self._observed(x.channel)).sum(axis=2).mean() for x in self.decoded.values()
        ]
        is_far_more = np.any(shares > 1) and total > _LATE * min(powers, default=0)
        return Surplus(total, is_a_sender, bool(could_be_read), bool(is_far_more))

    def _observed(self, channel: np.ndarray) -> np.ndarray:
        if self._combiners is None:
            return channel
        return (channel[:, :, None] @ self._combiners.swapaxes(1, 2))[:, :, 0]

    def _change(self, own: Cancelled, step: np.ndarray) -> None:
        """Add to a device's channel, and take that off what is left."""
        signal = own.sent[..., None] * self._observed(step.astype(np.complex64, copy=False))
        self.left -= signal if self._marks is None else signal * self._marks
        own.channel = (own.channel + step).astype(np.complex64, copy=False)

    def _regain(self, own: Cancelled, colour: Colour) -> None:
        """Pilots may be boosted, and known values may be on either scale."""
        for part, at in enumerate(own.known):
            channel = np.broadcast_to(own.channel, self.left.shape)[at]
            signal = (
                channel * own.sent[at][:, None] * (1 if self._marks is None else self._marks[at])
            )
            white = signal @ colour.whitener
            match, size = np.vdot(white, self.left[at] @ colour.whitener), energy(white) + 1e-30
            if abs(match) ** 2 > _EVIDENT * size:
                self.left[at] -= signal * (match / size)
                own.sent[at] *= 1 + match / size
                own.pilot_gain *= 1 if part else abs(1 + match / size)

    def _follow_symbols(self, own: Cancelled, colour: Colour) -> None:
        """Fit a gain and a small delay in each symbol, if those explain more than chance."""
        white, left = own.channel @ colour.whitener, self.left @ colour.whitener
        matches = np.vecdot(white, left) * own.sent.conj()
        sizes = power(white).sum(axis=2) * power(own.sent)
        places = across_band(len(white))[:, 0]
        factors: np.ndarray = np.zeros(sizes.shape, np.complex64)
        for shape in (
            np.ones_like(places),
            places - np.average(places[:, 0], weights=sizes.sum(1)),
        ):
            match, size = (shape * matches).sum(axis=0), (shape**2 * sizes).sum(axis=0) + 1e-30
            if (explained := np.sum(power(match) / size)) > 2 * len(match) + _EVIDENT:
                factors += shape * match / (size + size.sum() / explained)
        if factors.any():
            self._change(own, own.channel * factors[..., None])
