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
        self._late = slice(np.searchsorted(self._delays, system.num_delays + 1, "right"), None)
        self._space = self.geometry.waves(0, self._angles)
        self._frequency = self.geometry.waves(1, self._delays).astype(np.complex64)

    def add(self, fit: Fit, devices: list[int]) -> int:
        """Add the significant peaks of these devices; return how many."""
        beams, noise = self._space.conj() @ fit.residual, fit.noise
        loudness = beam_noise(beams, noise) / noise
        proposals, needed = [], []
        for device in devices:
            known = fit.rays.get(device) or self._no_rays(device)
            if len(known) >= min(_MOST_RAYS, fit.operator.size // 8):
                continue
            # A loud beam may be this device's own doing, if it is known to be active.
            levels = noise * loudness ** (0.5 if device in fit.rays else 1)
            whitened = (beams / np.sqrt(levels)[:, None]).astype(np.complex64)
            cells = power(correlate(whitened, fit.operator.pilots[[device]], self._frequency)[0])
            cells[:, self._late] *= cells[:, self._late] > _LEAST_LATE
            rows, columns = _peaks(cells, max(_LEAST_THRESHOLD, _SHARE * cells.max()))
            places = np.column_stack([self._angles[rows], self._delays[columns]])
            thresholds = _thresholds(known, places)
            # Its late delays, though, are so many that they could mimic any other device.
            late = columns >= self._late.start
            thresholds[late] *= (noise * loudness / levels)[rows[late]]
            margins = cells[rows, columns] / thresholds
            best = np.argsort(-margins, kind="stable")[: min((margins > 1).sum(), _MOST_PROPOSALS)]
            proposals.append(self.geometry.rays(device, places[best], np.ones(len(best), complex)))
            needed.append(thresholds[best] * levels[rows[best]])
        if not any(proposals):
            return 0
        space = np.concatenate([rays.space for rays in proposals])
        frequency = np.concatenate([rays.frequency for rays in proposals])
        rows, gains = admit(space, frequency, fit.residual, np.concatenate(needed), _SHARE)
        owners = np.concatenate([np.full(len(rays), rays.device) for rays in proposals])[rows]
        places = np.concatenate([rays.places for rays in proposals])[rows]
        for device in np.unique(owners).tolist():
            new = self.geometry.rays(device, places[owners == device], gains[owners == device])
            fit.set_rays(fit.rays[device] + new if device in fit.rays else new)
        return len(rows)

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
