"""mras-plus from end to end: choose the model, search, and test each device."""

import numpy as np

from ... import checks, detection
from ...arrays import power
from ...signal_model.operator import Operator
from ...solution import Solution, StopReason
from .cluster_search import refit
from .diffuse import with_diffuse_parts
from .fit import Fit
from .leakage import leaking_devices, mostly
from .moves import improve_by_moves, improve_cells, is_ambiguous
from .pursuit import pursue, pursue_cells
from .ray_search import RaySearch, refit_rays
from .scoring import device_scores

_POLISH = 2e-5
_FIRST_ROUNDS = 6
_DOUBT = 0.2  # nats for each measurement


def mras_plus(
    operator: Operator,
    received: np.ndarray,
    *,
    model: str = "auto",
    rank: int | None = None,
    noise_variance: float | None = None,
    false_alarm_rate: float = detection.DEFAULT_FALSE_ALARM_RATE,
) -> Solution:
    """Describe each active device by clusters on the grid or by rays off it.

    Args:
        operator: The normalised measurement operator.
        received: The normalised signal.
        model: ``"clusters"`` or ``"rays"`` for every device, or ``"auto"`` for the data's choice.
        rank: A hint: if a device ends with more clusters than this, the costlier search runs.
        noise_variance: A hint: the noise is taken to be no lower than this.
        false_alarm_rate: Of the test that each device must pass.
    """
    checks.choice("model", model, ("auto", "clusters", "rays"))
    fit = Fit(operator, received, noise_variance)
    if model == "rays":
        fit = _off_grid(fit, forced=True)
    else:
        fit = _choose_model(fit, rank, may_leave=model == "auto")
    refit(fit, _POLISH)
    scores = device_scores(fit)
    rejected = np.setdiff1d(
        fit.devices(), detection.detect_by_significance(scores, false_alarm_rate)
    )
    if rejected.size:
        for device in rejected.tolist():
            fit.release(device)
        refit(fit, _POLISH)
        refit_rays(fit)
    return _solution(fit, scores)


def _choose_model(blank: Fit, rank: int | None, *, may_leave: bool) -> Fit:
    """Clusters are cheap, so they go first; what they leave says what else is worth a try."""
    fit, rivals = _on_grid(blank, watch_leaks=may_leave), []
    leaking = leaking_devices(fit)
    if mostly(fit, leaking):
        if not may_leave:
            return fit
        rivals.append(_off_grid(fit.copy()))
        if rivals[0].explains or not is_ambiguous(fit):
            return _best(fit, *rivals)
    crowded = rank is not None and np.bincount(fit.clusters.devices, minlength=1).max() > rank
    if crowded or is_ambiguous(fit) or not fit.explains:
        fit = improve_by_moves(fit)
        leaking = leaking_devices(fit)
    if may_leave and not rivals and not fit.is_exact:
        if len(leaking):
            rivals.append(_off_grid(fit.copy()))
        if not _best(fit, *rivals).explains:
            rivals.append(_off_grid(blank.copy(), forced=True))
    if rivals and not fit.explains:
        # Clusters that leave signal behind are the wrong model, unless they are far shorter.
        rival = _best(*rivals)
        margin = _DOUBT * fit.operator.size
        return rival if rival.description_length() < fit.description_length() + margin else fit
    return _best(fit, *rivals)


def _best(*fits: Fit) -> Fit:
    return fits[0] if len(fits) == 1 else min(fits, key=Fit.description_length)


def _on_grid(blank: Fit, *, watch_leaks: bool) -> Fit:
    fit = blank.copy()
    pursue(fit, watch_leaks=watch_leaks, rounds=_FIRST_ROUNDS)
    unfinished = fit.exhausted
    if _is_fragmented(fit):
        cells = blank.copy()
        pursue_cells(cells)
        if _best(fit, cells) is cells:
            fit = improve_cells(cells)
    if unfinished:
        pursue(fit, watch_leaks=watch_leaks)
    return fit


def _off_grid(fit: Fit, *, forced: bool = False) -> Fit:
    """Move the devices that leak to rays, then try the same for the rest."""
    rays = RaySearch(fit, forced=forced)
    pursue(fit, rays)
    kept = fit
    for device in np.unique(fit.clusters.devices).tolist():
        trial = kept.copy()
        rays.adopt(trial, device)
        rays.settle(trial, device)
        kept = _best(kept, trial)
    if kept is not fit:
        pursue(kept, rays)
    return kept


def _is_fragmented(fit: Fit) -> bool:
    """Whether clusters are many, and single cells hold much of their energy."""
    angles, delays = (power(factor) for factor in fit.clusters.factors)
    peaks = angles.max(axis=1) / angles.sum(axis=1) * delays.max(axis=1) / delays.sum(axis=1)
    return len(peaks) >= 1.5 * len(fit.devices()) > 0 and bool(np.median(peaks) > 0.3)


def _solution(fit: Fit, scores: np.ndarray) -> Solution:
    reason, notes = StopReason.NOISE_LEVEL, []
    if not fit.explains:
        reason = StopReason.MAX_ITERATIONS if fit.exhausted else StopReason.STALLED
        if fit.noise > 1e-6 and not detection.looks_like_noise(fit.residual, margin=3):
            notes.append(
                "much more than noise is left unexplained: the window of num_delays = "
                f"{fit.operator.shape[2]} may be too short, the pilots may be too short for "
                "these channels, or the noise may not be white"
            )
    paths = {device: rays.paths() for device, rays in with_diffuse_parts(fit).items()}
    return Solution(fit.clusters.matrices(), fit.noise, fit.history, reason, paths, scores, notes)
