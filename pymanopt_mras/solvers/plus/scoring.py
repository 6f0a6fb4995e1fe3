"""How sure a fit is of each device."""

import numpy as np

from ...detection import beam_noise, matched_power, significance
from .fit import Fit

_EVIDENCE_MARGIN = 2.0  # nats, for the approximations in a cluster's cost


def device_scores(fit: Fit) -> np.ndarray:
    """(N,) minus the log of each device's p-value, with all other devices cancelled.

    A Bayes factor bounds a p-value from above, so the evidence for a device's clusters counts
    too. It knows of their rank, and so finds fainter devices than the tiles do.
    """
    operator, clusters, noise = fit.operator, fit.clusters, fit.noise
    beams = operator.beams(fit.residual)
    levels = beam_noise(beams, noise)
    scores = np.zeros(operator.shape[0])
    if (unfitted := np.setdiff1d(np.arange(len(scores)), fit.devices())).size:
        matched = matched_power(operator, beams, levels, unfitted)
        scores[unfitted] = significance(operator, matched, unfitted)
    if len(clusters):
        space = clusters.images[0].conj() @ fit.residual
        local = beam_noise(space / np.sqrt(clusters.image_energies(0))[:, None], noise)
        evidence = clusters.energies() / local - fit.cluster_costs(clusters, local)
        found = np.unique(clusters.devices)
        scores[found] = np.bincount(clusters.devices, evidence)[found] - _EVIDENCE_MARGIN
    # Where the evidence is overwhelming, the tiles could not change the decision.
    doubtful = fit.devices()[scores[fit.devices()] < 1000]
    if doubtful.size:
        matched = np.concatenate(
            [
                matched_power(operator, operator.beams(fit.without(n)), levels, np.array([n]))
                for n in doubtful.tolist()
            ]
        )
        scores[doubtful] = np.maximum(scores[doubtful], significance(operator, matched, doubtful))
    return scores
