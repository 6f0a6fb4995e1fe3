"""Which of many proposed clusters may join the fit together."""

import numpy as np

from pymanopt_mras._helpers.arrays import power


def admit(
    space: np.ndarray, frequency: np.ndarray, residual: np.ndarray, needed: np.ndarray, share: float
) -> tuple[np.ndarray, np.ndarray]:
    """Matching pursuit among the proposals, so that no two claim the same energy.

    Args:
        space: (k, Mp), and
        frequency: (k, Bp): the proposals are their outer products.
        residual: (Mp, Bp).
        needed: (k,) the energy that each must explain.
        share: Proposals weaker than this share of the best wait for a cleaner residual.

    Returns:
        The admitted proposals, and the gain of each.
    """
    gram = (space.conj() @ space.T) * (frequency.conj() @ frequency.T)
    norms = np.maximum(gram.diagonal().real, 1e-300)
    matches = np.vecdot(frequency, space.conj() @ residual)
    explained = power(matches) / norms
    best = explained.max(initial=0.0, where=explained > needed)
    needed = np.maximum(needed, np.maximum(share * best, 0.5 * explained))
    admitted, gains = [], []
    for proposal in np.argsort(-explained, kind="stable"):
        if abs(matches[proposal]) ** 2 > needed[proposal] * norms[proposal]:
            admitted.append(proposal)
            gains.append(matches[proposal] / norms[proposal])
            matches -= gains[-1] * gram[:, proposal]
    return np.array(admitted, dtype=int), np.array(gains, dtype=complex)
