"""A batch of clusters as the devices' terms, so that a fit can hold it like any other kind."""

from dataclasses import dataclass

import numpy as np

from pymanopt_mras._helpers.arrays import energy, mean_power, phasors, power
from pymanopt_mras.detection.thresholds import LEAST_FREE
from pymanopt_mras.signal_model.axes import Atoms
from pymanopt_mras.signal_model.doppler import Doppler
from pymanopt_mras.signal_model.operator import Operator
from ...cavity import Cavity
from ...error_bars import diffuse_error
from ...fit import Fit
from ...leverage import Leverage
from ...term import Channel, RayList, Term, Waves
from ..placing import distances, overshadowed
from ..pooling import pooled
from ..rivals import may_have_rivals
from .dictionary import BatchLayout, DiffuseClusters
from .rounds import Batch

_ROUNDS = 4  # in one sweep; with fewer, a fit on few antennas stops before it has settled
_FOR_A_CLUSTER = 8.0  # nats for its place and its power
_FAINTEST = 0.01  # noise variances, under which a mode or a wave is left out
_MOST_FOR_SINGLE = 1e8  # energy over the noise, up to which single precision is enough
_BUNCH = (4.0, 0.3)  # cells of direction and of delay, within which two rays may be one cluster
_DENSE = 7.0  # rays of each device that must lie in bunches, for a channel to count as dense
_FLAT = 0.12  # and the power of its 9th to 16th rays, over that of the 3rd to 8th
_MOSTLY, _SEVERAL = 0.55, 6.0  # of the rays, which must be bunched, and rays for each device
_MOST_ROWS = 1024
_FAR_BEYOND = 0.25  # the share of a band outside the pilots, from which atoms no longer overlap


@dataclass(frozen=True, eq=False)
class Diffuse(Waves):
    """One device's clusters.

    Attributes:
        errors: (3,) the energy of the error among the pilots, that of the errors which cancel each
            other there, and that of the delays' errors.
        noise: The variance of the noise.
    """

    clusters: DiffuseClusters
    layout: BatchLayout
    errors: np.ndarray
    noise: float

    def waves(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster as its centre and the waves round it. They describe its paths as a whole."""
        layout, clusters, atoms = self.layout, self.clusters, self.layout.operator.atoms
        shape = *clusters.gains.shape[:2], atoms.space.num_labels, -1
        gains = (clusters.gains.reshape(shape) @ layout.shapes.blend.T).swapaxes(2, 3)
        moves = np.zeros((1, *atoms.points(layout.shapes.offsets, 0).shape))
        moves += atoms.points(layout.shapes.offsets, 0)
        if (time := layout.time) and (axis := atoms.find(Doppler)):
            blend = np.tile(np.pad(time.blend, ((0, 0), (1, 0))), (len(clusters), 1, 1))
            blend[layout.is_ray[clusters.widths], 0] = np.arange(blend.shape[2]) == 0
            gains = np.einsum("cts,ctql->csql", blend, gains)
            moves = np.repeat(moves, blend.shape[2], axis=0)
            moves[1:, :, axis.index] = time.shifts[:, None]
        owners, *kept = np.nonzero(power(gains).sum(axis=3) > _FAINTEST * self.noise)
        centres, points = clusters.points[owners], clusters.points[owners] + moves[tuple(kept)]
        for further in (x for x in atoms.further if x.on_rows):  # all bend as their centre does
            ratios = further.slopes(centres).mean(axis=1) / (
                further.slopes(points).mean(axis=1) - 1e-9
            )
            points[:, further.index] *= ratios.clip(0.5, 2)
        wrapped, added = atoms.in_one_period(points)
        return wrapped, gains[(owners, *kept)] * phasors(-layout.centre_phases(points) - added)[
            :, None
        ]

    def channel(self, cavity: Cavity) -> Channel:
        """The clusters' waves as paths."""
        return self.layout.operator.atoms.paths(cavity.device, *self.waves(), wrap=False)

    def refitted(self, cavity: Cavity) -> "Diffuse | None":
        """One round of a batch that holds this device alone."""
        operator, space = cavity.operator, cavity.operator.space
        old = self.layout
        layout = BatchLayout(operator, 0 * old.offsets, old.usual, old.spread, old.kind)
        free = _free(self.leverage.in_beams(space), space.num_labels)
        clusters, left = _resized_for(layout, self.clusters), cavity.signal - self.signal
        batch = Batch(layout, cavity.signal, clusters, left, free, cavity.precision.levels.min())
        return _run_rounds(batch, 1, late=False, is_settled=True).get(cavity.device)

    def error(self, cavity: Cavity, span: range) -> float:
        """The posterior's error. Errors that cancel at the pilots add up beyond them."""
        operator, (inside, cancelled, delays) = cavity.operator, self.errors
        frequency, combiner = operator.frequency, operator.system.combiner
        looks = len(self.signal) if combiner is None else combiner[..., 0].size
        beyond = min((1 - len(frequency.span(cavity.device)) / len(span)) / _FAR_BEYOND, 1)
        beyond = 1 if looks < operator.system.num_antennas else beyond
        error = inside + beyond * cancelled
        error += delays * frequency.reach_beyond_pilots(cavity.device, span)
        return float(error) / operator.space.num_labels / operator.gains[cavity.device] ** 2


def sweep_together(fit: Fit) -> None:
    """A few rounds on all of a fit's devices, whose terms must be rays or clusters."""
    operator, space = fit.operator, fit.operator.space
    known = [term for term in fit.terms.values() if isinstance(term, Diffuse)]
    kind = np.complex64 if energy(fit.received) < _MOST_FOR_SINGLE * fit.noise else complex
    layout, parts = (
        BatchLayout(operator, fit.offsets.copy(), *_doppler_and_distance_priors(fit), kind),
        [],
    )
    for device, term in fit.terms.items():
        if isinstance(term, Diffuse):
            parts.append(_resized_for(layout, term.clusters))
        elif rays := term.rays:
            kept = _seeds(operator, rays)
            points = operator.atoms.wrapped(rays.points[kept])
            parts.append(layout.rays(device, points, rays.gains[kept], rays.variances[kept]))
    free = _free(fit.load, space.num_labels)
    batch = Batch(
        layout, fit.received, DiffuseClusters.joined(parts), fit.residual, free, fit.least_noise
    )
    fit.adopt(_run_rounds(batch, _ROUNDS, late=fit.seeks_late, is_settled=bool(known)))


def _free(load: np.ndarray, labels: int) -> np.ndarray:
    """(places,) the share of the dimensions that a (beams,) load leaves unused."""
    return (1 - load.reshape(-1, labels).mean(axis=1)).clip(LEAST_FREE, 1)


def _seeds(operator: Operator, rays: RayList) -> np.ndarray:
    """The rays that are the strongest of their bunch."""
    return ~overshadowed(rays.variances.sum(axis=1), _bunched(operator.atoms, rays.points), 0)


def _bunched(atoms: Atoms, points: np.ndarray) -> np.ndarray:
    """(k, k) whether two rays have nearly the same delay, and directions a few cells apart."""
    across, along = distances(atoms, points, points)
    return (across < _BUNCH[0]) & (along < _BUNCH[1])


def _doppler_and_distance_priors(fit: Fit) -> tuple[np.ndarray, float]:
    """Each device's usual coordinates on the further axes, and the typical Doppler spread."""
    atoms, spreads = fit.operator.atoms, []
    usual = np.zeros((fit.operator.shape[0], len(atoms.further)))
    for device, term in fit.terms.items() if atoms.further else ():
        if isinstance(term, Diffuse):
            usual[device, : term.layout.usual.shape[1]] = term.layout.usual[device]
            spreads.append(term.layout.spread)
        elif rays := term.rays:
            beliefs = pooled(fit.cavity(device), atoms.wrapped(rays.points), rays.variances).beliefs
            usual[device] = beliefs[:, 0]
            spreads += [
                x[1] for x, axis in zip(beliefs, atoms.further, strict=True) if not axis.on_rows
            ]
    axis = atoms.find(Doppler)
    return usual, (float(np.median(spreads)) or axis.usual_spread * axis.cell) if axis else 0.0


def _resized_for(layout: BatchLayout, clusters: DiffuseClusters) -> DiffuseClusters:
    """Clusters with the types, the axes and the number of modes in time of a new layout."""
    count = layout.shares.shape[1]
    more = (0, 0), (0, max(count - clusters.gains.shape[1], 0)), (0, 0)
    gains, variances = (np.pad(x[:, :count], more) for x in (clusters.gains, clusters.variances))
    points = np.pad(
        clusters.points, ((0, 0), (0, len(layout.operator.atoms.axes) - clusters.points.shape[1]))
    )
    least = 1e-12 * variances.max(axis=(1, 2), keepdims=True)
    variances = np.maximum(variances, least).astype(layout.real)
    steps = clusters.steps if clusters.steps.shape == points.shape else 0 * points
    return DiffuseClusters(
        clusters.devices, points, clusters.widths, variances, gains.astype(layout.kind), steps
    )


def _run_rounds(batch: Batch, rounds: int, *, late: bool, is_settled: bool) -> dict[int, Diffuse]:
    """The devices' terms after some rounds."""
    devices, growth = np.unique(batch.clusters.devices), 1.0
    if not is_settled:
        batch.solve(roughly=True)
    for done in range(rounds):
        if done == 0 or not is_settled:
            batch.add(devices, late=late and is_settled)
        batch.solve(roughly=True)
        batch.learn(is_settled=is_settled)
        growth = batch.later_modes()
        batch.move()
        batch.prune()
        if not len(batch.clusters):
            return {}
    batch.solve()
    layout = batch.layout
    if axis := layout.operator.atoms.find(Doppler):
        layout.spread = min(layout.spread * growth**0.5, axis.period / 3)  # for the next layout
    return {n: _term(batch, layout.operator, n) for n in np.unique(batch.clusters.devices).tolist()}


def _term(batch: Batch, operator: Operator, device: int) -> Diffuse:
    layout, own = batch.layout, batch.clusters.devices == device
    clusters, noise = batch.clusters[own], batch.cavity_noise[own]
    shares = clusters.variances / (clusters.variances + noise)
    signal = batch.dictionary.forward(batch.clusters.gains[own], own).astype(complex)
    if offset := layout.offsets[device]:
        signal *= operator.frequency.rotation(-offset)
    # A cluster's delay is half a complex unknown, and so is each coordinate of a ray's direction.
    coordinates = 1 + operator.atoms.delay * layout.is_ray[clusters.widths]
    slips = shares[:, 0].max(axis=1) / 2
    counts = shares.sum(axis=1, dtype=float)
    counts[:, 0] += slips * coordinates
    rows, modes = np.nonzero(counts > _FAINTEST)
    node = len(layout.modes) // 2
    atoms = layout.modes[node].T[modes] * batch.dictionary.steering[node, own][rows]
    if layout.mixing is None:
        stack = np.broadcast_to(atoms, (len(operator.space.blocks), *atoms.shape))
    else:
        stack = (atoms @ layout.mixing.swapaxes(1, 2))[operator.space.block_combiners]
    levels = batch.beam_noise[own]
    cancelled = max(np.sum(shares * noise) - shares.sum(axis=(1, 2)) @ levels, 0)
    inside = 0.0
    energies = heard = power(clusters.gains).sum(axis=(1, 2))
    if operator.effects.excess is not None:  # the whitening makes some modes fainter
        sizes = np.minimum(mean_power(stack).mean(axis=0) * stack.shape[2], 1)
        priors, data = 1 / clusters.variances.sum(axis=1)[rows, modes], 1 / levels[rows]
        inside += np.sum(1 / (priors + sizes * data) - 1 / (priors + data))
        heard = np.bincount(
            rows, sizes * power(clusters.gains).sum(axis=1)[rows, modes], len(noise)
        )
    inside += diffuse_error(shares.sum(axis=(1, 2)), levels, batch.noise, energies, heard)
    errors = np.array([inside, cancelled, slips @ levels])
    cost = np.sum(
        power(clusters.gains) / clusters.variances + np.log1p(clusters.variances / noise),
        dtype=float,
    )
    cost += _FOR_A_CLUSTER * len(clusters) + coordinates @ np.log1p(energies / levels / 10) / 2
    leverage = Leverage.along(operator, stack, counts[rows, modes])
    return Diffuse(signal, leverage, float(cost), clusters, layout, errors, batch.noise)


def may_be_wide(fit: Fit) -> bool:
    """In flat fading, free terms are the dense model. On a vast array, clusters are too narrow,
    and a few antennas of a large one cannot show where they are."""
    operator = fit.operator
    return (
        operator.shape[2] > 1 and len(fit.residual) <= _MOST_ROWS and not may_have_rivals(operator)
    )


def is_dense(fit: Fit) -> bool:
    """Whether the devices' rays come in bunches and fade slowly from the strongest to the
    weakest, as the sub-paths of scattering clusters do."""
    if not may_be_wide(fit):
        return False
    near = (_bunched(fit.operator.atoms, points) for points, _ in fit.rays().values())
    bunched = sum(np.count_nonzero(each.sum(axis=1) > 1) for each in near)
    ranked = [np.sort(power(gains).sum(axis=1))[::-1] for _, gains in fit.rays().values()]
    slopes = [x[8:16].sum() / (x[2:8].sum() + 1e-300) for x in ranked]
    return bool(bunched > _DENSE * len(fit.terms) and np.median(slopes) > _FLAT)


def is_mostly_bunched(fit: Fit) -> bool:
    """Whether most rays have a neighbour, as those of a cluster on a small array do."""
    near = [
        _bunched(fit.operator.atoms, points).sum(axis=1) > 1 for points, _ in fit.rays().values()
    ]
    return bool(
        np.mean(np.concatenate(near)) > _MOSTLY and sum(map(len, near)) > _SEVERAL * len(near)
    )


def can_join(terms: dict[int, Term]) -> bool:
    """Whether there are terms, and all of them are rays or clusters."""
    return bool(terms) and all(isinstance(term, Waves) for term in terms.values())
