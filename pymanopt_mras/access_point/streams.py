"""Read the devices that have been found, and learn their channels, with the decoder in the loop.

A *stream* is a found device whose packet is still unknown. Each round equalises all streams by
expectation propagation, and decodes those that look good enough. The symbols' posterior means then
serve as pilots, and improve the channels and the covariance of all that no stream explains. So a
rough guess at one path can grow into a whole channel. Channels stand still here.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pymanopt_mras._helpers.arrays import adjoint, phasors, power
from pymanopt_mras.payload.equaliser import Alphabets, diagonal
from pymanopt_mras.payload.spread import despread
from pymanopt_mras.signal_model.spreading import Spreading
from .denoising import Colour, mean_square
from .remainder import Remainder

_MOST_ROUNDS = 60
_PATIENCE = 4  # rounds, in which a stream's information must grow by
_LEAST_GROWTH = 0.02  # so many bits for each coded bit
_SHORTFALL = 0.2  # of information under the code's rate, from which decoding is not tried
_SWEEPS = 10  # of the decoder in a round
_NEARLY_DECODED = (
    0.9  # the mean confidence from which a decoder's output is fed back; less misleads
)
_DAMPING = 0.3  # the share of a prior that stays
_VAGUEST = 0.9  # a posterior's variance over its estimate's, so that precisions stay positive
_UNEXPLAINED = 0.2  # of the power in a direction, from which it is taken for other senders
_CHECK_EVERY, _MOST_REPAIRS = 3, 2  # rounds between two looks at the pilots; and for one stream
_OWN_PILOT = (
    0.4  # the share of a stream's signal at the pilots that a pilot must explain to name it
)
_SLIPPED = 0.05  # of the band


@dataclass
class _Stream:
    """``start`` is the (B, R) channel that it began with, and ``history`` its information."""

    device: int
    start: np.ndarray
    history: list[float]
    repairs: int = 0


class Streams:
    """Some devices, and the state of their rounds.

    Args:
        starts: Each one's (B, R) channel.
        errors: Those channels' errors, over their powers.
    """

    def __init__(
        self, remainder: Remainder, starts: Mapping[int, np.ndarray], errors: np.ndarray | float
    ) -> None:
        self._remainder, self._site = remainder, remainder.site
        self._streams = [_Stream(device, start, []) for device, start in starts.items()]
        self._channels = np.stack(list(starts.values()), axis=1)
        self._take_layout()
        self._means = self._known.copy()
        self._doubts = self._alphabets.powers.astype(np.float32)
        self._colour = self._first_colour(errors)

    def run(self, patience: int) -> None:
        """Take each packet off as it decodes, until so many rounds have given none."""
        idle = 0
        for done in range(1, _MOST_ROUNDS):
            count = len(self._remainder.decoded)
            self._read()
            new = list(self._remainder.decoded)[count:]
            idle = 0 if new else idle + 1
            if not self._streams or idle >= patience:
                return
            self._learn(list(self._remainder.decoded) if done % _CHECK_EVERY == 0 else new)
            if done % _CHECK_EVERY == 0:
                self._consult_the_pilots()

    def _take_layout(self) -> None:
        layout, symbols = self._site.packet.layout(self._devices), self._site.symbols
        self._is_data = np.ascontiguousarray(layout.is_data[:, symbols].T)
        self._known = (layout.known[:, symbols].T * ~self._is_data).astype(np.complex64, order="C")
        self._alphabets = Alphabets(layout.points)
        self._spreading = Spreading(self._is_data) if layout.is_spread else None

    @property
    def _devices(self) -> list[int]:
        return [stream.device for stream in self._streams]

    def _first_colour(self, errors: np.ndarray | float) -> Colour:
        """The noise, the channels' errors, and whatever else is plainly there."""
        whole, count = self._remainder.colour(), self._remainder.count
        sizes = np.sqrt(self._doubts * self._is_data.sum(axis=1))
        own, wrong = (
            mean_square(self._channels * (sizes * share).astype("f4")[..., None], count)
            for share in (1.0, np.sqrt(errors))
        )
        floor = np.linalg.eigvalsh(whole.matrix)[0] * np.eye(len(own)) + wrong
        rest = adjoint(whole.whitener) @ (whole.matrix - own - floor) @ whole.whitener
        values, vectors = np.linalg.eigh(rest)
        others = adjoint(vectors * np.sqrt(values * (values > _UNEXPLAINED))) @ whole.colourer
        return Colour.of(floor + adjoint(others) @ others)

    def _left(self, values: np.ndarray) -> np.ndarray:
        """(B, T, R), what these (B, T, K) values leave of the data."""
        left, marks = self._remainder.data() - values @ self._channels, self._remainder.data_marks
        return left if marks is None else left * marks

    def _equalised(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The posterior means less the priors', their (B, K, K) covariance, and the priors' (B, K)
        variances. Each variance is the same in all symbols, so one inverse serves a subcarrier."""
        white, left = _times(self._channels, self._colour.whitener), self._left(self._means)
        priors = np.maximum(self._doubts * self._is_data.mean(axis=1, dtype="f4"), 1e-6)
        conjugates = adjoint(white)
        loaded = white @ conjugates
        diagonal(loaded)[...] += 1 / priors
        covariance = np.linalg.inv(loaded)
        steps = _times(left, self._colour.whitener) @ conjugates @ covariance
        return steps * self._is_data, covariance, priors

    def _read(self) -> None:
        """Equalise, decode, and improve the priors. Streams leave if they decode or stall."""
        steps, covariance, priors = self._equalised()
        spread = diagonal(covariance).real[:, None]
        gains = np.maximum(1 - spread / priors[:, None], 1e-5)
        errors, variances, means = steps / gains, spread / gains, self._means
        variances = np.broadcast_to(np.maximum(variances, 1e-9), steps.shape)
        if (marks := self._remainder.data_marks) is not None:
            variances = np.where(marks.any(axis=2, keepdims=True), variances, np.float32(1e6))
        if self._spreading is not None:
            errors, variances = despread(self._spreading, errors, variances, self._doubts)
            means = self._spreading.despread(means)
        estimates = means + errors
        llrs, payloads = self._decoded(estimates, variances)
        self._improve_priors(llrs, estimates, variances)
        is_kept = np.ones(len(self._streams), bool)
        for row, stream in enumerate(self._streams):
            if (payload := payloads.get(stream.device)) is not None:
                self._deliver(row, payload)
            is_kept[row] = payload is None and not _is_stuck(stream.history)
        self._keep(is_kept)

    def _decoded(
        self, estimates: np.ndarray, variances: np.ndarray
    ) -> tuple[list[np.ndarray], dict[int, bytes]]:
        """Each stream's (n, q) best LLRs, and the payloads that decode."""
        packet, llrs, hopeful = self._site.packet, [], {}
        for row, (stream, points) in enumerate(
            zip(self._streams, self._alphabets.each, strict=True)
        ):
            mask = self._is_data.T[row]
            llrs.append(own := points.llrs(estimates.T[row][mask], variances.T[row][mask]))
            stream.history.append(_information(own))
            if stream.history[-1] > 8 * packet.payload_bytes / own.size - _SHORTFALL:
                hopeful[stream.device] = own.ravel()
        payloads, beliefs = packet.read(hopeful, sweeps=_SWEEPS)
        for row, device in enumerate(self._devices):
            if device in beliefs and np.abs(np.tanh(beliefs[device] / 2)).mean() > _NEARLY_DECODED:
                llrs[row] = beliefs[device].reshape(llrs[row].shape)
        return llrs, payloads

    def _improve_priors(
        self, llrs: list[np.ndarray], estimates: np.ndarray, variances: np.ndarray
    ) -> None:
        """Divide each estimate out of its posterior, with one variance for a whole stream."""
        means, doubts = np.zeros_like(self._means), np.zeros_like(self._doubts)
        for row, points in enumerate(self._alphabets.each):
            mask, (centres, spreads) = self._is_data.T[row], points.soft(llrs[row])
            share = min(np.mean(spreads / variances.T[row][mask]), _VAGUEST)
            means.T[row][mask] = (centres - share * estimates.T[row][mask]) / (1 - share)
            doubts[row] = max(spreads.mean() / (1 - share), 1e-5)
        if self._spreading is not None:
            means = self._spreading.spread(means).astype(np.complex64)
        old = np.float32(_DAMPING * (len(self._streams[0].history) > 1))
        self._means = (1 - old) * (means + self._known) + old * self._means
        self._doubts = (1 - old) * doubts + old * self._doubts

    def _deliver(self, row: int, payload: bytes) -> None:
        """Where devices scramble alike, only the pilots say whose a packet is."""
        packet, decoded, device = self._site.packet, self._remainder.decoded, self._devices[row]
        if len(twins := np.flatnonzero(packet.rnti == packet.rnti[device])) > 1:
            device = int(twins[self._matches(row, self._remainder.colour())[1][twins].argmax()])
        if device not in decoded:
            self._remainder.take_off(device, payload, self._channels[:, row, None])

    def _keep(self, is_kept: np.ndarray) -> None:
        if not is_kept.all():
            self._streams = [x for x, kept in zip(self._streams, is_kept, strict=True) if kept]
            self._channels, self._doubts = (
                self._channels.compress(is_kept, 1),
                self._doubts[is_kept],
            )
            self._means = self._means.compress(is_kept, 2)
            self._take_layout()

    def _learn(self, decoded: list[int]) -> None:
        """A step of expectation maximisation on the noise and on each channel in turn."""
        steps, covariance, _ = self._equalised()
        values, channels, count = self._means + steps, self._channels, self._remainder.count
        self._remainder.refit(self._colour, decoded, values @ channels)
        left = self._left(values)
        covariance *= self._site.is_used.sum(axis=1, dtype="f4")[:, None, None]
        unsure = covariance @ channels
        noise = adjoint(channels.reshape(-1, left.shape[2])) @ unsure.reshape(-1, left.shape[2])
        self._colour = Colour.of(mean_square(left, count) + noise / count)
        squares, slopes = adjoint(values) @ values + covariance, adjoint(values) @ left - unsure
        moves = np.zeros_like(channels)
        for row, stream in enumerate(self._streams):
            repeats = squares[self._is_data[..., row].any(axis=1), row, row].real.mean() + 1e-9
            slope = slopes[:, row] - (squares[:, row, None, :row] @ moves[:, :row])[:, 0]
            gap = channels[:, row] - stream.start
            moves[:, row] = self._site.denoiser(gap + slope / repeats, self._colour, repeats) - gap
        channels += moves

    def _matches(self, row: int, colour: Colour) -> tuple[np.ndarray, np.ndarray]:
        """The (Bp,) pilot that a stream's channel hears; and the share of it that each device's
        explains."""
        system, remainder = self._site.system, self._remainder
        channels, pilots = self._channels[system.subcarriers], system.pilots[self._devices].T.copy()
        pilots[:, row] = 0
        white = channels[:, row] @ colour.whitener
        left = remainder.pilots() - (pilots[:, None] @ channels)[:, 0]
        heard, sizes = np.vecdot(white, left @ colour.whitener), power(white).sum(axis=1) + 1e-30
        shares = power(system.pilots @ heard.conj()) / (power(system.pilots) @ sizes)
        return heard, shares / (np.sum(power(heard) / sizes) + 1e-30)

    def _consult_the_pilots(self) -> None:
        """Data alone cannot show whose it is, nor a turn that maps its points onto themselves.

        A stream can lock onto another device, or be turned in a part of the band. Its channel is
        then good enough for the pilots to put it right.
        """
        system, colour = self._site.system, self._remainder.colour()
        for row, stream in enumerate(self._streams):
            if stream.history[-1] < 0.5 or stream.repairs >= _MOST_REPAIRS:
                continue
            heard, shares = self._matches(row, colour)
            shares[[*self._remainder.decoded, *set(self._devices) - {stream.device}]] = 0
            device = int(shares.argmax()) if shares.max() > _OWN_PILOT else stream.device
            own = np.flatnonzero(system.pilots[device])
            places = system.subcarriers[own]
            spacing = max(np.ptp(places) / len(np.unique(places)), 1)
            apart = np.abs(np.arange(system.num_subcarriers)[:, None] - places) / spacing
            turns = np.angle(np.exp(-apart) @ (heard * system.pilots[device].conj())[own])
            is_slipped = np.abs(turns) > np.pi / self._alphabets.each[row].symmetry
            if device != stream.device or is_slipped.mean() > _SLIPPED:
                turned = self._channels[:, row] * phasors(turns, np.complex64)[:, None]
                self._channels[:, row] = self._site.denoiser(turned, colour, 1.0)
                start = stream.start * (device == stream.device)
                self._streams[row] = _Stream(device, start, stream.history[-1:], stream.repairs + 1)
                self._take_layout()
                self._means[..., row] = self._known[..., row]
                self._doubts[row] = self._alphabets.powers[row]


def _times(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """``rows @ matrix``, as one product and not a batch."""
    return (rows.reshape(-1, rows.shape[-1]) @ matrix).reshape(rows.shape)


def _information(llrs: np.ndarray) -> float:
    """The bits that each coded bit is worth, if the LLRs are honest."""
    sizes = np.minimum(np.abs(llrs), 30)
    odds = np.exp(-sizes)
    return 1 - float(np.mean(np.log1p(odds) + sizes * odds / (1 + odds)) / np.log(2))


def _is_stuck(history: list[float]) -> bool:
    """The first round's figure rests on a guess at the noise, so it is left out."""
    earlier = history[1:-_PATIENCE]
    return bool(earlier) and max(history[-_PATIENCE:]) < max(earlier) + _LEAST_GROWTH
