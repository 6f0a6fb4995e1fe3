"""The error that no posterior knows of: the parts of the channels that the fit never found."""

import numpy as np
from scipy import special

from ..arrays import energy, power
from .cavity import unknowns
from .fit import Fit
from .terms.diffuse import Diffuse
from .terms.rays import Rays

# Both are calibrated on random problems.
_MISSED = (2.0, 3.0)  # energy missed for each unit only just found: with a diffuse map, and without
_OWN = 0.1  # the share of what is left that other kinds of term lack; the rest is of missed devices
_MARGINAL = 4.0  # a ray under this many times its threshold was only just found
_QUIET = 0.1  # the share of the beams that is taken to hold noise alone
_LEAST_FREE = 0.3


def unseen_energies(fit: Fit) -> tuple[dict[int, float], float]:
    """The energy on the (R, P) signal that is expected to be missing: each device's, and the rest.

    Two things tell of it. As in Good and Turing's estimate, rays only just found say how much was
    only just missed. And where the residual is louder than its quietest beams, or rises and falls
    with the pilots' magnitudes, it is signal and not noise.
    """
    if not fit.terms:
        return {}, 0.0
    loads = np.array([fit.own_load(device) for device in fit.terms]) + 1e-12
    free = np.maximum(1 - loads @ fit.load / loads.sum(axis=1), _LEAST_FREE)
    counts = np.array([unknowns(term) for term in fit.terms.values()]) + 1e-12
    by_beam = (loads / loads.sum(axis=0)) @ _above_the_quiet_beams(fit)
    by_column = _following_the_pilots(fit) * counts / counts.sum() / free
    left = np.maximum(by_beam, by_column)
    missing = left * [1 if isinstance(t, Rays | Diffuse) else _OWN for t in fit.terms.values()]
    rest = float((left - missing).sum())
    firsts = [getattr(term, "parts", [term])[0] for term in fit.terms.values()]
    if rays := [term for term in firsts if isinstance(term, Rays)]:
        has_rays = np.array([isinstance(term, Rays) for term in firsts])
        edge = np.array([power(term.fitted.gains).sum(axis=1) @ term.margins**-2 for term in rays])
        marginal = np.mean(np.concatenate([term.margins for term in rays]) < _MARGINAL)
        missed = (
            np.array([_MISSED[isinstance(term, Rays)] for term in fit.terms.values()]) / free**2
        )
        missing[has_rays] += missed[has_rays] * marginal * (edge + edge.mean()) / 2
    return dict(zip(fit.terms, missing.tolist(), strict=True)), rest


def _above_the_quiet_beams(fit: Fit) -> np.ndarray:
    """(beams,) the residual's energy that is clearly above the quiet beams' level."""
    rows, columns = fit.residual.shape
    free, slack = np.maximum(1 - fit.load, _LEAST_FREE / 2), 1 + 1 / np.sqrt(columns)
    levels = power(fit.operator.space.beams(fit.residual)).mean(axis=1) / free
    quiet = np.quantile(levels, _QUIET) * columns / special.gammaincinv(columns, _QUIET)
    floor = min(quiet * slack, fit.mean_noise)
    return np.maximum(levels - floor * slack, 0) / free * rows * columns / len(levels)


def _following_the_pilots(fit: Fit) -> float:
    """The residual's energy that clearly goes with the active pilots' power in each column."""
    sent = power(fit.operator.pilots[fit.devices()]).mean(axis=0)
    sent, left = sent / sent.mean() - 1, power(fit.residual).sum(axis=0)
    if energy(sent) < 1e-6 or not left.any():
        return 0.0
    slope = sent @ left / left.mean() / energy(sent)
    doubt = 1 / np.sqrt(len(fit.residual) * energy(sent))
    return float(np.clip(slope - doubt, 0, 1) * left.sum())
