"""A likelihood's kernels, joined into the one function that a sampler calls."""

import ctypes
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numba import types

from bayesepi.accelerate.kernels.native import (
    FLOATS,
    INTEGERS,
    Plan,
    after,
    call,
    compiled,
    floats,
    inline,
    integers,
    scratch,
)
from bayesepi.arrays import Array

_DOUBLES = ctypes.POINTER(ctypes.c_double)
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, _DOUBLES, _DOUBLES, ctypes.c_void_p)
# These are the signatures that nutpie calls.
EVALUATE = types.int64(types.int64, FLOATS, FLOATS, FLOATS, INTEGERS)
_RECORD = types.int64(types.int64, types.int64, FLOATS, FLOATS, INTEGERS)
# In the log density. A large study's own total is rounded by a hundredth of this.
_NO_TRACE = 1e-7


class Piece(NamedTuple):
    """A kernel that adds to the gradient, and the place in theta where its parameters start."""

    address: int
    plan: Plan
    start: int = 0
    #: Makes an address and a plan with the columns rounded to single precision.
    lighter: Callable[[], tuple[int, Plan]] | None = None


class Quadratic(NamedTuple):
    """`constant + slope @ point - point @ curvature @ point / 2`."""

    constant: float
    slope: Array
    curvature: Array


class NativeDensity:
    """A compiled log density with its plan, whose first entry is the count of draws `done`."""

    def __init__(self, size: int, evaluate: Any, plan: Plan, done: Array) -> None:
        self.size, self.evaluate, self.plan, self.done = size, evaluate, plan, done
        self._call = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 4)(
            evaluate.address
        )

    def __call__(self, point: Array) -> tuple[float, Array]:
        size = self.size
        room = np.empty(2 * size + 1)
        room[:size], at = point, room.ctypes.data
        self._call(size, at, at + 8 * size, at + 16 * size, self.plan.address)
        return room.item(-1), room[size:-1]

    @property
    def record(self) -> Any:
        """The function by which nutpie keeps a draw."""
        return compiled(_record, _RECORD)

    def recorded(self) -> int:
        """About how many draws have been kept: two threads may count as one."""
        return int(self.done[0])


class Density(NativeDensity):
    """The pieces at `theta = origin + matrix @ point`, plus a quadratic in the point.

    Far in the tails a kernel gives up with a NaN. It then asks `reference`, which is the sum of
    the pieces and its gradient by NumPy.
    """

    def __init__(
        self,
        pieces: Sequence[Piece],
        reference: Callable[[Array], tuple[float, Array]],
        origin: Array,
        matrix: Array,
        quadratic: Quadratic,
    ) -> None:
        size = len(origin)
        self._pieces, self._quadratic, self._rest = pieces, quadratic, (reference, origin, matrix)

        def rescue(theta: Any, gradient: Any, _: int) -> float:
            try:
                with np.errstate(all="ignore"):
                    value, slope = reference(np.array(theta[:size]))
            except Exception:  # It cannot pass through C. The caller rejects what is not finite.
                return np.nan
            np.ctypeslib.as_array(gradient, (size,))[:] = slope
            return value

        self._rescue, done = _CALLBACK(rescue), np.zeros(1, dtype=np.int64)
        tables = origin, matrix.T, matrix, quadratic.slope, quadratic.curvature, quadratic.constant
        plan = Plan(
            done,
            ctypes.cast(self._rescue, ctypes.c_void_p).value or 0,
            *(np.array(table, dtype=float, order="C", ndmin=1) for table in tables),
            len(pieces),
            *(entry for piece in pieces for entry in piece[:3]),
        )
        super().__init__(size, compiled(_evaluate, EVALUATE), plan, done)

    def steered(self) -> NativeDensity:
        """The same value, with a standard normal's gradient. It is for sets and Cox regression."""
        steered = self._lighter() or copy(self)
        kernel = compiled(_steer, EVALUATE)
        NativeDensity.__init__(steered, self.size, kernel, steered.plan, steered.done)
        return steered

    def _lighter(self) -> "Density | None":
        """With half as much to read from memory, if that leaves no trace in the density.

        Rounding the columns adds all but a plane to the log density, and that is taken off again.
        """
        if not any(piece.lighter for piece in self._pieces):
            return None
        pieces = [Piece(*p.lighter(), p.start) if p.lighter else p for p in self._pieces]
        (constant, slope, curvature), centre = self._quadratic, np.zeros(self.size)
        exact, rounded = self(centre), Density(pieces, *self._rest, self._quadratic)(centre)
        plane = constant + (exact[0] - rounded[0]), slope + (exact[1] - rounded[1])
        light = Density(pieces, *self._rest, Quadratic(*plane, curvature))
        trials = 2 * np.random.default_rng(0).normal(size=(8, self.size))
        return light if all(abs(light(x)[0] - self(x)[0]) < _NO_TRACE for x in trials) else None


@inline
def _density(size: int, point: Any, gradient: Any, value: Any, plan: Any, sloped: bool) -> int:
    theta, slopes, linear = scratch(size), scratch(size), floats(plan[5])
    for place in range(size):
        theta[place], slopes[place], gradient[place] = floats(plan[2])[place], 0.0, linear[place]
    _add_product(theta, 1.0, point, floats(plan[3]), size)
    whole = 0.0
    for number in range(plan[8]):
        piece = after(plan, 9 + 3 * number)
        out = after(slopes, piece[2]) if sloped else floats(0)
        whole += call(piece[0], after(theta, piece[2]), out, integers(piece[1]))
    if not _finite(whole, slopes, size):
        whole = call(plan[1], theta, slopes, plan)
    _add_product(gradient, -1.0, point, floats(plan[6]), size)
    prior = floats(plan[7])[0]
    for place in range(size):
        prior += 0.5 * point[place] * (gradient[place] + linear[place])
    if sloped:
        _add_product(gradient, 1.0, slopes, floats(plan[4]), size)
    else:
        for place in range(size):
            gradient[place] = -point[place]
    value[0] = whole + prior
    # nutpie takes a positive code for a step that diverged.
    return 0 if _finite(value[0], gradient, size) else 1


def _evaluate(size: int, point: Any, gradient: Any, value: Any, plan: Any) -> int:
    return _density(size, point, gradient, value, plan, True)


def _steer(size: int, point: Any, gradient: Any, value: Any, plan: Any) -> int:
    return _density(size, point, gradient, value, plan, False)


evaluate_inline = inline(_evaluate)


def _record(size: int, kept: int, point: Any, out: Any, plan: Any) -> int:
    for place in range(size):
        out[place] = point[place]
    integers(plan[0])[0] += 1
    return 0


@inline
def _add_product(out: Any, factor: float, vector: Any, matrix: Any, size: int) -> None:
    for row in range(size):
        weight = factor * vector[row]
        for column in range(size):
            out[column] += weight * matrix[row * size + column]


@inline
def _finite(value: float, gradient: Any, size: int) -> bool:
    nothing = 0.0 * value
    for place in range(size):
        nothing += 0.0 * gradient[place]
    return nothing == 0.0
