"""The caller's own linear operator and its data, checked and made fit for descent."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pymanopt_mras._helpers import checks, ram
from pymanopt_mras._helpers.arrays import complex_normal, energy, rms
from pymanopt_mras.errors import InputError

_ADJOINT_ERROR = 1e-3  # of the usual size of the two products, which single precision stays under
_ENTRY_BYTES = 200  # that a search holds for each entry of X
_MOST_LOUD = 4  # directions
_LOUD = 10.0  # times the most power that a random operator of this size has in one direction
_POWER_STEPS = 3


class Measurements:
    """A checked operator and its data. Only products with the operator are ever taken.

    Attributes:
        shape: (k, rows, columns).
        is_real: Whether X is real, since the operator and the data are, or it takes nothing else.
        column_norm: The rms norm of the operator's columns.
        calls: The products so far, with the operator and with its adjoint.
    """

    def __init__(self, operator: Any, y: Any, shape: tuple[int, int, int]) -> None:
        self.shape, self.calls, size = shape, 0, math.prod(shape)
        ram.require(
            _ENTRY_BYTES * size, f"a search for {size} entries of X", "solve smaller blocks of it"
        )
        self.y = checks.numeric_array("y", y).ravel()
        self._operator = _linear(operator, len(self.y), shape)
        self._cuts: list[tuple[np.ndarray, float]] = []
        self.has_real_operator = np.dtype(self._operator.dtype).kind != "c"
        self.is_real = self.has_real_operator and not self.y.imag.any()
        self._takes_real, self._rng = False, np.random.default_rng(0)
        self.column_norm = self._probed()

    def _random(self, size: int) -> np.ndarray:
        values = complex_normal(self._rng, size)
        return values.real if self.has_real_operator else values

    def _probed(self) -> float:
        """Test the adjoint on random vectors, which also show the size of the columns.

        Only real parts are compared, since the operator may be linear over the reals alone.
        """
        x, z = map(self._random, self._operator.shape[::-1])
        try:
            back = self.adjoint(z).ravel()
            self._takes_real = not (self.has_real_operator or back.imag.any())
            forward = self.forward(x)
        except NotImplementedError:
            raise InputError("operator has no adjoint; give it rmatvec") from None
        except (TypeError, ValueError) as error:
            raise InputError(
                f"operator or its adjoint fails on a vector of {z.dtype}, which its dtype, "
                f"{self._operator.dtype}, asks for: {error}"
            ) from None
        if not (np.isfinite(forward).all() and np.isfinite(back).all() and forward.any()):
            raise InputError("operator gives NaN, infinity or only zeros")
        if self.has_real_operator and forward.imag.any():
            raise InputError("operator gives complex values, but its dtype is real; correct that")
        usual = np.sqrt(len(z)) * rms(forward) * rms(z)
        if (gap := abs((np.vdot(z, forward) - np.vdot(back, x)).real) / usual) > _ADJOINT_ERROR:
            raise InputError(
                f"operator's adjoint is wrong: <z, A x> and <A^H z, x> differ by {gap:.2g} of "
                "their usual size; rmatvec must be the conjugate transpose of matvec"
            )
        self.is_real |= self._takes_real
        return rms(back) / rms(z)

    def level(self) -> None:
        """Turn down the few directions in which the operator is far stronger than in the rest.

        Masks of zeros and ones have one, their mean. It would fill y, and hide all that tells the
        entries of X apart. The data are turned down alike.
        """
        rows, columns = self._operator.shape
        for _ in range(min(_MOST_LOUD, rows // 4)):
            loud = other = self._random(rows)
            for _ in range(_POWER_STEPS):
                loud = self.forward(self.adjoint(loud / rms(loud)))
            most, loud = rms(loud), loud / np.linalg.norm(loud)
            other = other - loud * np.vdot(loud, other)
            usual = energy(self.adjoint(other)) / energy(other)
            if not most > _LOUD * usual * (1 + np.sqrt(rows / columns)) ** 2 > 1e-9 * most:
                return
            self._cuts.append((loud, 1 - np.sqrt(usual / most)))
            self.y = _cut(self.y, self._cuts[-1:])
            self.column_norm = np.sqrt(usual * rows / columns)

    def forward(self, matrices: np.ndarray) -> np.ndarray:
        """The measurements of (k, rows, columns) matrices."""
        vector = (matrices.real if self._takes_real else matrices).ravel()
        return _cut(self._product(self._operator.matvec, vector), self._cuts)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        """(k, rows, columns) from measurements."""
        values = _cut(values, self._cuts[::-1])
        return self._product(self._operator.rmatvec, values).reshape(self.shape)

    def _product(self, apply: Callable, vector: np.ndarray) -> np.ndarray:
        """A real operator may drop an imaginary part, so it gets the two parts in turn."""
        if self.has_real_operator and vector.dtype.kind == "c":
            real, imaginary = self._product(apply, vector.real), vector.imag
            return real + 1j * (self._product(apply, imaginary) if imaginary.any() else 0)
        self.calls += 1
        # An operator may write into its input, and reuse its output.
        return np.asarray(apply(vector.copy())).flatten()


def _cut(values: np.ndarray, cuts: list[tuple[np.ndarray, float]]) -> np.ndarray:
    for direction, share in cuts:
        values = values - direction * (share * np.vdot(direction, values))
    return values


def _linear(operator: Any, count: int, shape: tuple[int, int, int]) -> Any:
    """SciPy's operator, from X of this shape to so many measurements."""
    from scipy.sparse.linalg import aslinearoperator  # slow to import

    try:
        is_list = isinstance(operator, list | tuple)
        linear = aslinearoperator(np.array(operator) if is_list else operator)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"operator is a {type(operator).__name__}; a matrix, a sparse matrix, or a SciPy "
            f"or PyLops operator is wanted ({error})"
        ) from None
    if linear.shape != (count, math.prod(shape)):
        raise InputError(
            f"operator has shape {linear.shape}; ({count}, {math.prod(shape)}) is wanted: "
            "a row for each value of y, and a column for each entry of X.ravel()"
        )
    # One shape may join neighbouring axes of the other, as (k rows, columns) does.
    dims = tuple(map(int, getattr(operator, "dims", ())))
    theirs, ours = (set(np.cumprod([1, *sizes]).tolist()) for sizes in (dims, shape))
    if not (theirs <= ours or ours <= theirs):
        raise InputError(f"operator has dims {dims}, so shape cannot be {shape[shape[0] == 1 :]}")
    return linear
