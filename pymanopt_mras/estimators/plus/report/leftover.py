"""Where the residual lies, which points to its cause even if the model has no such fault.

Each way to divide the signal into groups is scored by the nats that a noise level for each group
would gain.
"""

from collections.abc import Iterator
from typing import cast

import numpy as np

from pymanopt_mras._helpers.arrays import energy, power
from pymanopt_mras.detection.residual import Residual
from pymanopt_mras.errors import Code, Note
from ..fit import Fit

_LEAST = 30.0  # nats, beyond what chance gives
_BESIDE_THE_BEST = 0.4  # the share of the best division's nats, from which another is named too
_LOUD = 1.5  # times the quiet groups' level
_MATTERS = 3e-3  # of the fitted energy
_LISTED = 6
_PLACES = {
    "symbol": "in symbol(s) {}, counting from 0: look for a burst, a change in the receiver, or "
    "motion there, or mask them",
    "subcarrier": "in subcarrier(s) {}, counting from 0: look for a narrowband signal, a filter, "
    "or wrong pilots there, or mask them",
    "antenna": "on antenna(s) {}, counting from 0: check their chains and positions, or mask them",
}


def where_it_lies(fit: Fit, fitted: float | None = None) -> list[str]:
    """A sentence for each place in which the residual is concentrated.

    If the residual has no loud direction, give the ``fitted`` energy. Then only symbols, antennas
    and subcarriers are looked at, and only named if what they hold matters beside that.
    """
    found = []
    for code, sums, counts, labels, text in _divisions(fit, by_direction=fitted is None):
        levels = (sums + 1e-30) / np.maximum(counts, 1)
        quiet = np.sort(levels[counts > 0])[(np.count_nonzero(counts) - 1) // 4]
        loud = levels > quiet * (_LOUD + 8 / np.sqrt(np.maximum(counts, 1)))
        if not loud.any() or (levels - quiet)[loud] @ counts[loud] < _MATTERS * (fitted or 0):
            continue
        rest = sums[~loud].sum() / counts[~loud].sum() + 1e-30
        mean = sums.sum() / counts.sum()
        nats = counts @ np.log(mean / np.where(loud, levels, rest)) - loud.sum() * np.log(
            len(loud) * 10
        )
        order = np.flatnonzero(loud)[np.argsort(-levels[loud], kind="stable")]
        listed = ", ".join(map(str, sorted(labels[order[:_LISTED]].tolist())))
        listed += f" and {len(order) - _LISTED} more" if len(order) > _LISTED else ""
        ratio = 10 * np.log10(sums[loud].sum() / counts[loud].sum() / rest)
        start = f"more than noise is left unexplained, {ratio:.0f} dB above the rest, "
        found.append((nats, Note(code, start + text.format(listed))))
    best = max((nats for nats, _ in found), default=0)
    notes = [note for nats, note in found if nats > max(_LEAST, _BESIDE_THE_BEST * best)]
    nats = {note.code: nats for nats, note in found}
    # What lies along a device lies in its beam too.
    along = nats.get("residual-device", 0) > 0.75 * nats.get("residual-beam", 0)
    return [
        note for note in notes if note.code != ("residual-beam" if along else "residual-device")
    ]


def _divisions(
    fit: Fit, *, by_direction: bool
) -> Iterator[tuple[Code, np.ndarray, np.ndarray, np.ndarray, str]]:
    """A code; each group's energy, size and label; and a sentence with room for the labels."""
    operator, left, residual = fit.operator, fit.residual, Residual(fit.operator, fit.residual)
    measured = np.ones(left.shape) if operator.missing is None else 1.0 * ~operator.missing
    # Signal that was not fitted is loud wherever the pilots are.
    sent = power(operator.pilots[fit.devices()]).sum(axis=0)
    powers = power(left) / np.maximum(sent / (sent.mean() or 1), 1)
    for by, text in _PLACES.items():
        if by != "antenna" or operator.system.combiner is None:
            sums, counts = residual.split(by, powers), residual.split(by, measured)
            yield cast(Code, f"residual-{by}"), sums, counts, residual.labels(by), text
    if not by_direction or len(left) < 2:
        return
    counts = np.array([1, len(left) - 1]) * left.shape[1]

    def divided(along: float) -> np.ndarray:
        return np.array([along, max(energy(left) - along, 0)])

    if len(places := operator.space.search_grid.places):
        beams = power(operator.space.beams(left)).sum(axis=1)
        place = operator.space.aperture.wrapped(
            places[[beams.argmax() // operator.space.num_labels]]
        )
        direction = (np.round(operator.space.aperture.directions(place)[0], 2) + 0.0).tolist()
        text = (
            "from the direction {}: it may be an interferer, a device past the window, or more "
            "devices than this pilot can separate in one beam; use longer pilots, or raise "
            "num_delays"
        )
        yield "residual-beam", divided(beams.max()), counts, np.array([str(direction), ""]), text
    strong = {n: own for n, own in fit.signals().items() if energy(own) > energy(left)}
    shares = {n: residual.energy_along(own) for n, own in strong.items()}
    if shares:
        device = max(shares, key=lambda n: shares[n])
        text = (
            "along the signal of the device in row {} of pilots, counting from 0: its pilot may "
            "differ from the one given, or it distorts, moves fast, or shares its direction with a "
            "crowd; check its pilot and its power"
        )
        yield "residual-device", divided(shares[device]), counts, np.array([device, device]), text
