"""Fit all devices' clusters together. No step loops over the devices.

A round adds clusters at the peaks of a matched filter, finds the joint posterior mean, learns each
cluster's width and power, moves the clusters, and drops those without evidence.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from pymanopt_mras._helpers.arrays import mean_power, phasors, power
from pymanopt_mras.detection.thresholds import LEAST_FREE
from pymanopt_mras.signal_model.doppler import Doppler
from ...place_prior import bell
from ..placing import parabola_top
from .births import new_clusters
from .blocks import Block
from .dictionary import BatchDictionary, BatchLayout, DiffuseClusters

_KEEP = 2.0  # nats of evidence that a cluster needs to stay
_EVEN = 6.0  # nats, at which it is as likely to be real as not
_SOFTNESS = 0.35  # of the log odds, since that threshold is itself uncertain
_STEPS = 25  # of conjugate gradients, at most
_SETTLED = 0.008  # noise variances for each cluster, which those steps may leave unexplained
_ROUGH = 0.04  # the same, before a further round
_BLUR = 0.45  # cells, the rms width of a ray in the beams
_TRUST = 0.6  # the share of the way to a parabola's top that a wide cluster moves
_LARGEST_STEP = 0.3  # cells
_MOMENTUM = 0.9  # the share of its last step that a coordinate keeps


class Batch:
    """The clusters of some devices, fitted to an (R, P) signal.

    Attributes:
        free: (places,) the share of each beam's dimensions that the fit leaves unused.
        levels: (places,) the residual's power in each beam.
        noise: The variance of the white noise.
        cavity_noise: (C, T, K) the error variance with which the data alone give each gain.
        beam_noise: (C,) the same for a gain that no other atom overlaps.
        evidence: (C,) in nats.
    """

    def __init__(
        self,
        layout: BatchLayout,
        signal: np.ndarray,
        clusters: DiffuseClusters,
        residual: np.ndarray,
        free: np.ndarray,
        least_noise: float,
    ) -> None:
        self.layout, self.signal, self.clusters = layout, signal.astype(layout.kind), clusters
        self.residual = residual.astype(layout.kind)
        self.free = free
        self._least_noise = least_noise
        self._measure()

    def add(self, devices: np.ndarray, *, late: bool) -> int:
        """Give these devices new clusters where the residual has peaks; ``late`` looks further."""
        new = new_clusters(
            self.layout, self.clusters, devices, self._beams, self.levels, self.free, late
        )
        self.clusters = DiffuseClusters.joined([self.clusters, new])
        return len(new)

    def _measure(self) -> None:
        space = self.layout.operator.space
        self._beams = space.beams(self.residual.astype(np.complex64))
        levels = mean_power(self._beams).reshape(-1, space.num_labels).mean(axis=1)
        self.noise = max(float(np.median(levels / self.free)), self._least_noise)
        self.levels = np.maximum(levels, 0.85 * self.noise * self.free)

    def solve(self, *, roughly: bool = False) -> None:
        """The joint posterior mean, by conjugate gradients.

        They are preconditioned by the exact inverse for each device's strongest modes, and by the
        diagonal for the rest. A solution that is only a step on the way may be found ``roughly``.
        """
        layout, variances = self.layout, self.clusters.variances
        self.dictionary = dictionary = BatchDictionary(layout, self.clusters)
        self._ridge = ridge = layout.real.type(max(self.noise, np.mean(self.levels / self.free)))
        self.shrinkage = variances / (variances + ridge)
        devices = np.unique(self.clusters.devices)
        self._blocks = blocks = [Block(dictionary, self.clusters, n, ridge) for n in devices]
        self._exact = np.concatenate([block.modes for block in blocks])
        priors = ridge / variances

        def preconditioned(left: np.ndarray) -> np.ndarray:
            towards = left * self.shrinkage
            flat, given = towards.reshape(-1), left.reshape(-1)
            for block in blocks:
                flat[block.modes] = ((block.root @ given[block.modes]).conj() @ block.root).conj()
            return towards

        gains = self.clusters.gains * (self.shrinkage > 1e-3)
        self.residual = self.signal - dictionary.forward(gains)
        left = dictionary.adjoint(self.residual) - priors * gains
        size = np.vdot(left, direction := preconditioned(left)).real
        for _ in range(_STEPS):
            if size < (_ROUGH if roughly else _SETTLED) * self.noise * len(gains):
                break
            image = dictionary.forward(direction)
            curved = dictionary.adjoint(image) + priors * direction
            length = size / np.vdot(direction, curved).real
            gains, left = gains + length * direction, left - length * curved
            self.residual -= length * image
            size, before = np.vdot(left, towards := preconditioned(left)).real, size
            direction = towards + size / before * direction
        self.clusters = replace(self.clusters, gains=gains)
        self._find_cavities()

    def _find_cavities(self) -> None:
        """What the data alone say of each gain. A cavity is noisier than the residual: by its
        beam's load, or by what the exact block says."""
        layout, clusters, operator = self.layout, self.clusters, self.layout.operator
        space, places = operator.space, operator.atoms.split(clusters.points)[0]
        apart = space.aperture.wrapped(
            places.astype(np.float32)[:, None] - space.search_grid.places.astype(np.float32)
        )
        spots = bell(apart, np.hypot(layout.shapes.widths[clusters.widths], _BLUR)[:, None])
        spots /= spots.sum(axis=1, keepdims=True)
        # Where the rows are fewer than the antennas, a part of each unknown leaks into all beams.
        unknowns, fill = self.shrinkage.sum(axis=(1, 2)) + 0.25, space.num_rows / len(space.labels)
        load = fill * len(self.free) * unknowns @ spots + (1 - fill) * unknowns.sum()
        self.free = np.maximum(1 - load / operator.size, LEAST_FREE)
        self._measure()
        self._own_free = (spots @ self.free).astype(layout.real)[:, None, None]
        self.beam_noise = (spots @ (self.levels / self.free**2)).astype(layout.real)
        self._despread = self.dictionary.despread(self.residual)
        growth = np.broadcast_to(1 / self._own_free, clusters.gains.shape).copy()
        pulls = self._ridge / clusters.variances.flat[self._exact]
        alone = 1 / np.concatenate([power(x.root).sum(axis=0) for x in self._blocks]) - pulls
        growth.flat[self._exact] = np.maximum(1 / np.maximum(alone, 1e-6), growth.flat[self._exact])
        self.cavity_noise = growth * self._own_free * self.beam_noise[:, None, None]
        # At the solution the residual's match is the prior's pull. For the strongest modes that
        # form is safer, since a large growth would magnify what the last steps left undone.
        matches = self.dictionary.in_modes(self._despread)
        matches.flat[self._exact] = pulls * clusters.gains.flat[self._exact]
        self._seen = clusters.gains + growth * matches

    def learn(self, *, is_settled: bool) -> None:
        """Each cluster's power under every width, and a prior that averages the widths."""
        layout, clusters, count = self.layout, self.clusters, len(self.clusters)
        noise = self.cavity_noise.reshape(count, -1)
        seen = (power(self._seen).reshape(count, -1) / noise)[..., None]
        table = layout.shares.reshape(len(layout.shares), -1)
        shares = table / noise[:, None]  # (clusters, widths, modes)
        powers = clusters.variances.sum(axis=(1, 2), keepdims=True) / table[0].sum()
        kept = 1 - 1 / (1 + powers * shares)  # one step of MacKay's fixed point
        powers = powers[:, 0] * ((kept - kept * kept) @ seen)[..., 0] / (kept.sum(axis=2) + 1e-20)
        powers = np.maximum(powers, 1e-3 * self.beam_noise[:, None])
        ratios = powers[..., None] * shares
        evidence = ((ratios / (1 + ratios)) @ seen)[..., 0] - np.log1p(ratios).sum(axis=2)

        def chances() -> np.ndarray:
            odds = np.exp(np.maximum(evidence - evidence.max(axis=1, keepdims=True), -30))
            return odds / odds.sum(axis=1, keepdims=True)

        if is_settled:  # count how common each width is, and how likely each cluster is real
            counts = chances().sum(axis=0) + 0.3
            evidence += np.log(counts / counts.max())
            powers *= special.expit(_SOFTNESS * (evidence.max(axis=1) - _EVEN))[:, None].clip(0.02)
        variances = ((chances() * powers) @ table).reshape(clusters.variances.shape)
        self.clusters = replace(clusters, widths=evidence.argmax(axis=1), variances=variances)
        self.shrinkage = variances / (variances + self.cavity_noise)
        self.evidence = evidence.max(axis=1)

    def later_modes(self) -> float:
        """The power in the wide clusters' later modes in time, over what the prior expects."""
        wide = ~self.layout.is_ray[self.clusters.widths]
        kept, seen = self.shrinkage[wide, 1:], (power(self._seen) / self.cavity_noise)[wide, 1:]
        return float((np.sum(kept * (1 - kept) * seen) + 1) / (kept.sum() + 1))

    def move(self) -> None:
        """A Gauss-Newton step on the columns' axes, and on the rows' axes for rays.

        A wide cluster's centre climbs a parabola through its evidence instead.
        """
        layout, clusters, dictionary = self.layout, self.clusters, self.dictionary
        atoms, antennas = layout.operator.atoms, layout.operator.system.antennas
        rays, node = np.flatnonzero(layout.is_ray[clusters.widths]), len(layout.stretches) // 2
        envelopes = dictionary.on_antennas(clusters.gains)
        rows, columns, slopes, places = [], [], [], []
        for axis in atoms.axes:
            moved = rays if axis.on_rows or axis.index > atoms.delay else np.arange(len(clusters))
            rates = axis.slopes(clusters.points[moved]) * axis.cell
            if axis.on_rows:
                centre = rates.mean(axis=1, keepdims=True) * (axis.index < atoms.delay)
                turns = (
                    1j * (layout.stretches[:, None, None] * rates[:, antennas] - centre)
                ).astype(layout.kind)
                changed, matched = envelopes[:, moved] * turns[:, :, None], self._despread[:, moved]
                waves = dictionary.waves[moved, 0]
            else:
                turns = (1j * (rates[0] - rates.mean())).astype(layout.kind)
                changed = envelopes[:, moved]
                matched = dictionary.despread(self.residual, turns.conj())[:, moved]
                waves = dictionary.waves[moved, 0] * turns
            rows.append(changed[:, :, 0])
            columns.append(waves)
            slopes.append(np.vecdot(changed, matched).real.sum(axis=(0, 2)))
            places.append(moved * len(atoms.axes) + axis.index)
        on_rows, on_columns, slope = np.hstack(rows), np.vstack(columns), np.hstack(slopes)
        step, moved = np.zeros(len(slope)), np.concatenate(places)
        for block in self._blocks:
            own = block.own[moved // len(atoms.axes)]
            step[own] = block.step((on_rows[:, own], on_columns[own]), slope[own], self.noise)
        # Clusters that lean on each other creep the same way for many rounds, so steps build up.
        last = clusters.steps.flat[moved]
        step += _MOMENTUM * last * (step * last > 0)
        shifts, gains = self._centre_shifts(), clusters.gains.copy()
        shifts[rays] = 0
        if (wide := np.flatnonzero(shifts.any(axis=1))).size:  # their gains on the antennas stay
            turns = phasors(-shifts[wide, : atoms.delay] @ self._centred_phases().T, layout.kind)
            gains[wide] = self._in_modes(
                envelopes[node, wide] * (turns * dictionary.steering[node, wide].conj())[:, None]
            )
        shifts.flat[moved] = np.clip(step, -_LARGEST_STEP, _LARGEST_STEP)
        points = clusters.points + shifts * atoms.cells
        # Under squint a ray's step is about the array's centre, where it must keep its delay.
        turned = shifts[rays, : atoms.delay] @ atoms.space.aperture.phases.mean(axis=0)
        points[rays, atoms.delay] += turned * layout.squint / (2 * np.pi)
        if doppler := atoms.find(Doppler):  # a wide cluster's shifts are spread round its device's
            usual = layout.usual[clusters.devices, atoms.further.index(doppler)]
            points[:, doppler.index] = np.where(
                layout.is_ray[clusters.widths], points[:, doppler.index], usual
            )
        wrapped, added = atoms.in_one_period(points)
        gains *= phasors(layout.centre_phases(wrapped - points) - added, layout.kind)[:, None, None]
        self.clusters = replace(clusters, points=atoms.wrapped(wrapped), gains=gains, steps=shifts)

    def _centred_phases(self) -> np.ndarray:
        phases = self.layout.operator.space.aperture.phases
        return (phases - phases.mean(axis=0))[self.layout.operator.system.antennas]

    def _in_modes(self, envelopes: np.ndarray) -> np.ndarray:
        """(k, T, K) the modes' parts of (k, T, antennas) envelopes."""
        return (envelopes.reshape(-1, envelopes.shape[2]) @ self.layout.duals).reshape(
            *envelopes.shape[:2], -1
        )

    def _centre_shifts(self) -> np.ndarray:
        """(C, d) steps in cells, from the evidence on either side of each centre."""
        layout, clusters = self.layout, self.clusters
        seen = self._seen.reshape(-1, self._seen.shape[2]) @ layout.modes[len(layout.modes) // 2].T
        seen = seen.reshape(*self._seen.shape[:2], -1)
        weights = self.shrinkage / self.beam_noise[:, None, None]
        reaches = np.clip(0.4 * layout.shapes.widths[clusters.widths], 0.1, 3)

        def explained(envelopes: np.ndarray) -> np.ndarray:
            return np.sum(weights * power(self._in_modes(envelopes)), axis=(1, 2))

        shifts, here = np.zeros(clusters.points.shape), explained(seen)
        for axis, (phases, reach) in enumerate(
            zip(self._centred_phases().T, reaches.T, strict=True)
        ):
            turns = phasors(np.outer(reach, phases), layout.kind)[:, None]
            up, down = explained(seen * turns.conj()), explained(seen * turns)
            shifts[:, axis] = _TRUST * reach * parabola_top(down, here, up, 0.3).clip(-2, 2)
        return shifts

    def prune(self) -> None:
        """Drop the clusters without evidence. Of several that are alike, only the weakest goes."""
        clusters, operator = self.clusters, self.layout.operator
        weak = np.flatnonzero(self.evidence < _KEEP)
        rows = self.dictionary.on_antennas(clusters.gains[weak], weak)[:, :, 0]
        alike = power(self.layout.gram(*[(rows, self.dictionary.waves[weak, 0])] * 2))
        sizes, evidence = np.sqrt(alike.diagonal()) + 1e-15, self.evidence[weak]
        is_alike = alike > 0.1 * np.outer(sizes, sizes)
        is_spared = (is_alike & (evidence < evidence[:, None])).any(axis=1)
        kept, delays = np.ones(len(clusters), bool), operator.atoms.split(clusters.points)[1]
        kept[weak[~is_spared]] = False
        kept &= ~operator.frequency.are_aliases(clusters.devices, delays)
        self.clusters = clusters[kept]
