"""Find, refit and prune rays."""

import numpy as np

from ...arrays import power
from ...detection import beam_noise
from ...signal_model.operator import correlate
from .admission import admit
from .fit import Fit
from .rays import Geometry, RayFit, Rays

_EARLY = 2  # samples before the window that are searched too
_MOST_PROPOSALS = 60  # for one device in one round
_SETTLING_ROUNDS = 8
_MOST_RAYS = 500  # for one device
_SHARE = 0.03  # peaks weaker than this share of the best wait for a cleaner residual
_LEAST_THRESHOLD = 3.5  # noise variances
_LEAST_LATE = 9.0  # the same past the window, where most peaks are noise
_PLACEMENT = 4.0  # what fitting a place and a variance to noise alone gains, in the same units
_BUNCH = 2.0  # the width in angle of a bunch of paths, in cells
_LOUD_BEAMS = 8

_Proposal = tuple[Rays, np.ndarray]  # with the noise variances that each ray must explain


class RaySearch:
    """Peaks on a twice-oversampled grid, which reaches well past the delay window."""

    def __init__(self, fit: Fit, *, forced: bool) -> None:
        """``forced`` takes every device off the grid, not only those that leak."""
        system, self.forced = fit.operator.system, forced
        self.geometry = Geometry(fit.operator)
        comb = int(np.gcd.reduce(system.subcarriers - system.subcarriers[0])) or 1
        # Past one period of the subcarrier comb there are only aliases.
        reach = min(max(8 * system.num_delays, 512), system.num_subcarriers / comb)
        early = min(_EARLY, max(reach - system.num_delays, 0) / 2)
        self._angles = np.arange(2 * system.num_antennas) / 2
        self._delays = np.arange(-early, reach - early, 0.5)
        self._late = int(np.searchsorted(self._delays, system.num_delays + 1, "right"))
        self._space = self.geometry.waves(0, self._angles)
        self._frequency = self.geometry.waves(1, self._delays).astype(np.complex64)

    def add(self, fit: Fit, devices: list[int], strangers: np.ndarray | None = None) -> int:
        """Add the significant peaks of these devices; return how many.

        ``strangers`` are searched past the window alone. They must compete from the start, or
        the others would explain a late path of theirs with many wrong rays.
        """
        beams, noise = self._space.conj() @ fit.residual, fit.noise
        loudness = beam_noise(beams, noise) / noise
        beams = (beams / np.sqrt(noise * loudness)[:, None]).astype(np.complex64)
        proposals = [self._propose(fit, device, beams, loudness) for device in devices]
        if strangers is not None and len(strangers):
            proposals += self._propose_late(fit, strangers, beams, loudness)
        if not any(len(rays) for rays, _ in proposals):
            return 0
        offered = [rays for rays, _ in proposals]
        space = np.concatenate([rays.space for rays in offered])
        frequency = np.concatenate([rays.frequency for rays in offered])
        needed = noise * np.concatenate([thresholds for _, thresholds in proposals])
        owners = np.concatenate([np.full(len(rays), rays.device) for rays in offered])
        places = np.concatenate([rays.places for rays in offered])
        late = np.flatnonzero(places[:, 1] > self._delays[self._late - 1])
        needed[late[self._are_echoes(fit, owners[late], frequency[late])]] = np.inf
        rows, gains = admit(space, frequency, fit.residual, needed, _SHARE)
        owners, places = owners[rows], places[rows]
        for device in np.unique(owners).tolist():
            if device not in fit.rays:
                self.adopt(fit, device)
            new = self.geometry.rays(device, places[owners == device], gains[owners == device])
            fit.set_rays(fit.rays[device] + new)
        return len(rows)

    def _are_echoes(self, fit: Fit, owners: np.ndarray, frequency: np.ndarray) -> np.ndarray:
        """Which late rays look like another device's timely ones, as with cyclic-shift pilots."""
        if not len(owners):
            return np.zeros(0, dtype=bool)
        window = self._frequency[: self._late]
        coherence = power(correlate(frequency.astype(np.complex64), fit.operator.pilots, window))
        coherence[owners, np.arange(len(owners))] = 0
        return coherence.max(axis=(0, 2)) > 0.7

    def _propose(self, fit: Fit, device: int, beams: np.ndarray, loudness: np.ndarray) -> _Proposal:
        known, pilot = fit.rays[device], fit.operator.pilots[[device]]
        if len(known) >= min(_MOST_RAYS, fit.operator.size // 8):
            return self._no_rays(device), np.zeros(0)
        cells = power(correlate(beams, pilot, self._frequency)[0])
        # A loud beam may be this device's own doing, so half of its excess is forgiven. Not so
        # past the window, where there are enough delays to mimic any other device.
        forgiven = np.sqrt(loudness)
        cells[:, : self._late] *= forgiven[:, None]
        cells[:, self._late :] *= cells[:, self._late :] > _LEAST_LATE
        rows, columns = _peaks(cells, max(_LEAST_THRESHOLD, _SHARE * cells.max()))
        places = np.column_stack([self._angles[rows], self._delays[columns]])
        thresholds = _thresholds(known, places)
        margins = cells[rows, columns] / thresholds
        best = np.argsort(-margins, kind="stable")[: min((margins > 1).sum(), _MOST_PROPOSALS)]
        thresholds *= np.where(columns < self._late, forgiven[rows], loudness[rows])
        return self.geometry.rays(device, places[best], np.ones(len(best), complex)), thresholds[
            best
        ]

    def _propose_late(
        self, fit: Fit, devices: np.ndarray, beams: np.ndarray, loudness: np.ndarray
    ) -> list[_Proposal]:
        """Each device's best late peak, in the few loudest beams."""
        rows = np.flatnonzero(loudness >= np.maximum(np.roll(loudness, 1), np.roll(loudness, -1)))
        rows = rows[np.argsort(-loudness[rows], kind="stable")[:_LOUD_BEAMS]]
        cells = power(correlate(beams[rows], fit.operator.pilots[devices], self._frequency))
        threshold, proposals = np.log(cells.size) + 2 * _PLACEMENT, []
        for device, own in zip(devices.tolist(), cells, strict=True):
            row, column = np.unravel_index(own.argmax(), own.shape)
            if column >= self._late and own[row, column] > threshold:
                place = np.array([[self._angles[rows[row]], self._delays[column]]])
                ray = self.geometry.rays(device, place, np.ones(1, complex))
                proposals.append((ray, threshold * loudness[rows[[row]]]))
        return proposals

    def adopt(self, fit: Fit, device: int) -> None:
        """Take a device off the grid, and give up its clusters."""
        fit.release(device)
        fit.rays[device] = self._no_rays(device)

    def settle(self, fit: Fit, device: int) -> None:
        """Search one device alone until it gains no more rays."""
        for _ in range(_SETTLING_ROUNDS):
            count = len(fit.rays[device])
            self.add(fit, [device])
            refit_rays(fit, [device])
            if len(fit.rays[device]) <= count:
                break

    def _no_rays(self, device: int) -> Rays:
        return self.geometry.rays(device, np.zeros((0, 2)), np.zeros(0, dtype=complex))


def refit_rays(fit: Fit, devices: list[int] | None = None) -> None:
    """Move and prune each device's rays in turn, against what the others leave."""
    for device in list(fit.rays) if devices is None else devices:
        if rays := fit.rays.get(device):
            moved = RayFit(rays, fit.without(device), fit.noise).moved()
            kept = moved.pruned(_thresholds(moved.rays))
            fit.residual, fit.rays[device] = moved.target - kept.signal(), kept


def _peaks(cells: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.nonzero(cells > least)
    values, peak = cells[rows, columns], np.ones(len(rows), dtype=bool)
    for down in (-1, 0, 1):
        for across in (-1, 0, 1):
            beside = np.clip(columns + across, 0, cells.shape[1] - 1)
            peak &= values >= cells[(rows + down) % len(cells), beside]
    return rows[peak], columns[peak]


def _thresholds(known: Rays, places: np.ndarray | None = None) -> np.ndarray:
    """The noise variances that a ray must explain at new places, or at the known rays' own.

    Paths come in bunches and share delays, so the threshold falls with the density of the
    device's other rays nearby.
    """
    system = known.geometry.system
    size, window = system.num_antennas, system.num_delays
    others = np.ones((len(known), 1)) if places is None else 0.0
    places = known.places if places is None else places
    angles, delays = (
        np.subtract.outer(places[:, side], known.places[:, side]).astype(np.float32)
        for side in (0, 1)
    )
    angles -= size * np.round(angles / size)
    # Far offsets are capped, since an exponential that underflows is very slow.
    across, along = (np.exp(-0.5 * np.minimum(x**2, 60)) for x in (angles / _BUNCH, delays))
    near = ((across * along).sum(axis=1, keepdims=True) - others) / (2 * np.pi * _BUNCH)
    level = (along.sum(axis=1, keepdims=True) - others) / (np.sqrt(2 * np.pi) * size)
    late = places[:, 1:] > window + 1
    anywhere = (0.1 * len(known) + 0.05) / (size * window) * np.where(late, 0.02, 1)
    density = 0.5 * near + 0.2 * level + anywhere
    return np.maximum(_PLACEMENT - np.log(density[:, 0]), _LEAST_THRESHOLD)
