"""What the speed benchmark compares with: a dense AMP, PyLops' FISTA and Pymanopt's Product."""

import autograd.numpy as anp
import numpy as np
import pylops
import pymanopt
from pymanopt.manifolds import Product, PSDFixedRankComplex

from pymanopt_mras.estimators.baselines.stacked import Stacked
from pymanopt_mras.estimators.preparation import normalise
from pymanopt_mras.signal_model.responses import grid_response


class Dense:
    """A trial as ``Y = B X A``, with unit-norm columns and unit power."""

    def __init__(self, trial, kind=np.complex128):
        self.trial, self.active = trial, trial.active
        self.operator, self.received, self.scale = normalise(trial.system, trial.received)
        stacked = Stacked(self.operator, kind)
        self.received = self.received.astype(kind)
        self.left, self.right, self.shape = stacked.left, stacked.right, stacked.shape
        self.right_adjoint = np.ascontiguousarray(self.right.conj().T)
        self.beams = self.left.conj().T @ self.received
        self.unknowns = np.zeros(self.shape, complex)

    def channel(self, device):
        """From the last method run, so that ``nmse`` can score it."""
        delays = self.trial.system.num_delays
        matrix = self.unknowns[:, device * delays : (device + 1) * delays]
        return grid_response(self.trial.system, matrix * self.scale / self.operator.gains[device])

    def amp(self, iterations=20):
        """Bernoulli-Gaussian AMP, angle by angle, learning each device's prior by EM."""
        (angles, length), devices = self.beams.shape, self.trial.system.num_devices
        estimate, residual = np.zeros(self.shape, complex), self.beams
        chance, variance = np.full((devices, 1), 0.02), np.full((devices, 1), 5.0)
        for _ in range(iterations):
            error = np.mean(np.abs(residual) ** 2, axis=1)[:, None, None]
            seen = (estimate + residual @ self.right_adjoint).reshape(angles, devices, -1)
            strength, shrink = np.abs(seen) ** 2, variance / (variance + error)
            odds = (
                (1 / chance - 1) / (1 - shrink) * np.exp(-np.minimum(strength * shrink / error, 50))
            )
            active = 1 / (1 + odds)
            gain = active * shrink
            spread = gain * (error + (shrink - gain) * strength)
            estimate = (gain * seen).reshape(self.shape)
            onsager = (spread / error).sum(axis=(1, 2))[:, None] / length
            residual = self.beams - estimate @ self.right + onsager * residual
            chance = np.clip(active.mean(axis=(0, 2))[:, None], 1e-6, 0.5)
            variance = (spread + gain**2 * strength).mean(axis=(0, 2))[:, None] / chance + 1e-9
        self.unknowns = estimate

    def pylops_fista(self, weight, iterations, callback=None):
        """Matrix-free, and given its step, so that it spends no time on eigenvalues."""
        operator = pylops.FunctionOperator(
            lambda x: (self.left @ (x.reshape(self.shape) @ self.right)).ravel(),
            lambda y: (
                self.left.conj().T @ y.reshape(self.received.shape) @ self.right_adjoint
            ).ravel(),
            self.received.size,
            self.unknowns.size,
            dtype=self.received.dtype,
        )
        step = 1 / float(np.linalg.eigvalsh(self.right_adjoint @ self.right)[-1])
        solution = pylops.optimization.sparsity.fista(
            operator,
            self.received.ravel(),
            niter=iterations,
            eps=2 * weight,
            alpha=step,
            tol=0,
            callback=callback,
        )[0]
        self.unknowns = solution.reshape(self.shape)

    def product_problem(self, rank, nu, rho):
        """The lifted cost as one would write it without this package, also on the factors."""
        devices, angles, delays = self.operator.shape
        manifold = Product([PSDFixedRankComplex(angles + delays, rank)] * devices)
        blocks = self.right.reshape(devices, delays, -1)

        @pymanopt.function.autograd(manifold)
        def cost(*points):
            residual, penalty = -self.received, 0.0
            for point, block in zip(points, blocks, strict=True):
                left, right = point[:angles], anp.conj(point[angles:]).T
                residual = residual + (self.left @ left) @ (right @ block)
                magnitude = anp.abs(left @ right)
                penalty = penalty + anp.sum(magnitude - anp.log1p(rho * magnitude) / rho)
            return anp.sum(anp.abs(residual) ** 2) / 2 + nu * penalty

        return pymanopt.Problem(manifold, cost)
