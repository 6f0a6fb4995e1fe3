"""A moving uplink built in Sionna, with data: ``python benchmarks/sionna_moving.py``.

It needs the ``sionna`` extra. Four devices send orthogonal pilots on symbols 2, 5, 8 and 11, and
64-QAM on the rest. Sionna's LMMSE equaliser detects the data with each estimate and its error.
"""

import numpy as np
import torch
from sionna.phy import config
from sionna.phy.channel import ApplyOFDMChannel
from sionna.phy.mapping import BinarySource, Demapper, Mapper
from sionna.phy.mimo import StreamManagement
from sionna.phy.ofdm import LMMSEChannelEstimator, LMMSEEqualizer, ResourceGrid, ResourceGridMapper
from sionna_uplink import (
    BAND,
    GUARDS,
    NOISE,
    ORTHOGONAL,
    SPACING,
    draw_channels,
    nmse,
    ours,
    summary,
)
from testbed.common import SEED, header, line

SYMBOLS, BITS, TRIALS = 14, 6, 16
GRID = ResourceGrid(
    SYMBOLS,
    BAND,
    SPACING,
    num_tx=ORTHOGONAL,
    cyclic_prefix_length=18,
    num_guard_carriers=GUARDS,
    dc_null=True,
    pilot_pattern="kronecker",
    pilot_ofdm_symbol_indices=[2, 5, 8, 11],
)
USED = GRID.effective_subcarrier_ind


def channels_at(speed, batch=1):
    return draw_channels(batch, ORTHOGONAL, SYMBOLS, 1 / GRID.ofdm_symbol_duration, speed)


def covariances(speed):
    """Over time, frequency and space, learnt from 800 other links at the same speed."""
    found = [0, 0, 0]
    for _ in range(40):
        links = channels_at(speed, 5)[:, 0, :, :, 0][..., USED]
        for number, axis in enumerate((3, 4, 1)):
            rows = links.movedim(axis, 0).flatten(1).to(torch.complex128)
            found[number] += rows @ rows.mH / rows.shape[1] / 40
    return [(x + 1e-5 * torch.eye(len(x))).to(torch.complex64) for x in found]


def pilots_alone():
    silence = torch.zeros(1, ORTHOGONAL, 1, int(GRID.num_data_symbols), dtype=torch.complex64)
    return ResourceGridMapper(GRID)(silence)


def best_order(learnt, speed):
    """Of the LMMSE estimator's filters in frequency and time. The one in space is far slower."""
    channels, noise = channels_at(speed), torch.tensor(NOISE)
    received = ApplyOFDMChannel()(pilots_alone(), channels, NOISE)

    def error(order):
        found = LMMSEChannelEstimator(GRID, *learnt[:2], order=order)(received, noise)[0]
        return nmse(found.numpy(), channels[..., USED].numpy())

    return min(("f-t", "t-f"), key=error)


def our_estimate(received):
    """The channels and their errors, in Sionna's shapes."""
    result = ours(pilots_alone(), received)
    found = np.array(
        [[result.channel(n, t)[:, USED] for t in range(SYMBOLS)] for n in range(ORTHOGONAL)]
    )
    errors = np.ones((ORTHOGONAL, SYMBOLS))
    errors[result.active] = np.transpose([result.error_variance_at(t) for t in range(SYMBOLS)])
    found = torch.as_tensor(found.transpose(2, 0, 1, 3), dtype=received.dtype)[
        None, None, :, :, None
    ]
    return found, torch.as_tensor(errors, dtype=torch.float32)[:, None, :, None].expand(found.shape)


def compare(speed):
    """Each estimator's NMSE and bit error rate, in every trial."""
    learnt, noise, scores = covariances(speed), torch.tensor(NOISE), {}
    theirs = LMMSEChannelEstimator(GRID, *learnt, order=best_order(learnt, speed) + "-s")
    equalise = LMMSEEqualizer(GRID, StreamManagement(np.ones((1, ORTHOGONAL), int), 1))
    for _ in range(TRIALS):
        channels, bits = (
            channels_at(speed),
            BinarySource()([1, ORTHOGONAL, 1, BITS * int(GRID.num_data_symbols)]),
        )
        sent = ResourceGridMapper(GRID)(Mapper("qam", BITS)(bits))
        received, truth = ApplyOFDMChannel()(sent, channels, NOISE), channels[..., USED]
        estimates = {"theirs": theirs(received, noise)}
        estimates |= {"ours": our_estimate(received), "true": (truth, torch.tensor(1e-9))}
        for name, (found, error) in estimates.items():
            decided = Demapper("maxlog", "qam", BITS, hard_out=True)(
                *equalise(received, found, error, noise)
            )
            error_db = nmse(found.numpy(), truth.numpy()) if name != "true" else np.nan
            scores.setdefault(name, []).append((error_db, (decided != bits).float().mean().item()))
    return {name: np.transpose(rows) for name, rows in scores.items()}


def moving():
    config.seed = SEED
    header(
        "km/h",
        "NMSE of Sionna's LMMSE",
        "of `mras-plus`",
        "BER with Sionna's LMMSE",
        "with `mras-plus`",
        "with the true channel",
    )
    for speed in (3, 30, 120):
        scores = compare(speed / 3.6)
        best = scores["theirs"]
        rates = (f"{score[1].mean():.2%}" for score in (best, scores["ours"], scores["true"]))
        line(speed, summary(best[0]), summary(scores["ours"][0]), *rates)


if __name__ == "__main__":
    moving()
