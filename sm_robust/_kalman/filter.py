"""Running a compiled filter over a problem, or one observation at a time."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, Literal

import numpy as np

from .._arrays import TINY, Array, Gains, Likelihood, Record, State, System, symmetric
from .._core.filter import Filter, Matrices, Output
from .._core.linearize import Function
from .._core.smoother import Smoother
from .._core.update import STATUSES
from .problem import Problem, next_scale

_, REGULAR, DIFFUSE, _ = STATUSES

#: The transition and the observation of a nonlinear model.
Nonlinear = tuple[Function, Function]

#: What a pass stores of each step: all that a smoother needs, the states, or neither.
Keep = bool | Literal["states"]


@dataclass
class Pass:
    """One forward pass. `problem` is the one that was filtered, with its start corrected."""

    problem: Problem
    matrices: Matrices
    record: Record
    state: State
    diffuse_steps: int
    kept_gains: Gains | None = None
    heights: Array | None = None  # of a steady calibration
    turbulence: float = 0.0  # the log likelihood that a moving scale has gained
    checkpoint: State | None = None  # a mixture's, predicted for one of the last steps
    jumps: Any = ()  # the restarts of `Sensor`

    @property
    def gains(self) -> Gains:
        assert self.kept_gains is not None
        return self.kept_gains

    @cached_property
    def smoother(self) -> Smoother:
        return Smoother(self.matrices, self.gains)

    @cached_property
    def revealing_steps(self) -> int:
        """The steps up to the last diffuse element. What is diffuse after them stays so."""
        steps = (self.gains.status[: self.diffuse_steps] == DIFFUSE).nonzero()[0]
        return int(steps[-1]) + 1 if len(steps) else 0

    def kalman_gains(self) -> Array:
        """K', by step, channel and state."""
        G, m = self.gains.G, len(self.problem.a)
        return self.smoother.unwhiten(np.ascontiguousarray(G[:, :, :m]))

    def precisions(self, status: int = REGULAR, steps: int | None = None) -> Array:
        """F⁻¹ by step. The diffuse elements give the like for the diffuse part of F."""
        chosen = self.gains.status[:steps] == status
        W = self.smoother.unwhiten(chosen[:, None] * np.eye(chosen.shape[1]))
        return W @ W.swapaxes(1, 2)


def side_by_side(*shapes: tuple[int, ...]) -> list[Array]:
    """Empty arrays that follow each other in one block of memory, their `base`."""
    sizes = [math.prod(shape) for shape in shapes]
    block, ends = np.empty(sum(sizes)), accumulate(sizes)
    parts = zip(shapes, sizes, ends, strict=True)
    return [block[end - size : end].reshape(shape) for shape, size, end in parts]


def new_record(n: int, p: int, m: int, rank: int, columns: int, keep: bool) -> Record:
    """Arrays for n steps; without `keep`, for the latest state only."""
    slots, more = (n, n + 1) if keep else (1, 1)
    # One large block gets large pages. Faulting in small ones takes as long as filtering.
    P, filtered_cov = side_by_side((more, m, m), (slots, m, m))
    return Record(
        np.empty((more, m)), P, np.zeros((more, m, rank)),
        np.empty((slots, m)), filtered_cov, np.zeros((slots, m, rank)),
        F=np.empty((p, p)),
        **{name: np.empty((n, p)) for name in ("forecast", "variance", "standardized")},
        **{name: np.empty((n, columns)) for name in ("weight", "height")},
        **{name: np.empty(n) for name in ("loglike", "lowest", "scale")},
    )  # fmt: skip


def run(
    problem: Problem, kernel: Filter, keep: Keep, model: Any = None, wide: bool = False
) -> Pass:
    """Run a filter, maybe over a `Nonlinear` model. A `wide` record has weights by channel."""
    (n, p), m, gains = problem.y.shape, len(problem.a), None
    matrices = Matrices(problem.system, model, problem.spikes)
    record = new_record(n, p, m, kernel.rank, p if wide else 1, bool(keep))
    if keep is True:
        G, status = np.empty((n, p, matrices.width)), np.empty((n, p), np.intc)
        gains = Gains(G, np.empty((n, p)), np.empty((n, p)), status)
    steps = kernel.run(problem.y, matrices, Output(record.loglike, record), gains)
    return Pass(problem, matrices, record, kernel.state, steps, gains)


def loglikeobs(problem: Problem, kernel: Filter) -> Array:
    """Run a filter for each step's log likelihood alone."""
    terms = np.empty(len(problem.y))
    kernel.run(problem.y, Matrices(problem.system, None, problem.spikes), Output(terms))
    return terms


def likelihood(problem: Problem, kernel: Filter) -> Likelihood:
    """The same with the innovations, from which a fit learns its information matrix."""
    n, p = problem.y.shape
    terms, sums = np.empty(n), np.zeros((n, 1 + 2 * p))
    matrices = Matrices(problem.system, None, problem.spikes)
    kernel.run(problem.y, matrices, Output(terms, None, sums))
    sums[:, 1:] /= sums[:, :1] + TINY
    return Likelihood(terms, sums[:, 0], sums[:, 1 : 1 + p], sums[:, 1 + p :])


def kalman(problem: Problem, keep: Keep = True) -> Pass:
    """The classical filter."""
    return run(problem, Filter(problem.start(), problem.y.shape[1]), keep)


def gaussian_likelihood(problem: Problem) -> Array:
    return loglikeobs(problem, Filter(problem.start(), problem.y.shape[1]))


def overflow(step: int) -> ValueError:
    return ValueError(
        f"The filter overflowed at step {step}: its state or covariance is no longer "
        "finite. Check `transition` for explosive roots, or rescale the data."
    )


def finish(result: Pass) -> None:
    """Check a pass, and put the prediction beyond the data into its last slot."""
    out, s = result.record, result.problem.system
    if not all(np.isfinite(x).all() for x in (out.forecast, out.filtered_cov[-1])):
        finite = np.asarray(np.isfinite(out.forecast).all(axis=1))
        raise overflow(int(np.argmin(finite)) if not finite.all() else len(finite) - 1)
    T, noise = s.T[-1], next_scale(result.state) * s.Q[-1]
    out.a[-1] = s.c[-1] + T.dot(out.filtered[-1])
    out.P[-1] = symmetric(T.dot(out.filtered_cov[-1]).dot(T.T) + noise)
    out.A[-1] = T.dot(result.state.A[: len(T)])


class Stepper:
    """A filter that goes on from a filtered state."""

    def __init__(self, kernel: Filter, p: int, m: int, per_channel: bool) -> None:
        self._kernel, columns = kernel, p if per_channel else 1
        record = new_record(1, p, m, kernel.rank, columns, False)
        # What a step returns lies side by side, so that one copy takes it all.
        names = "filtered", "filtered_cov", "forecast", "F", "weight", "height"
        parts = side_by_side(*(getattr(record, name).shape for name in names))
        self._values: Array = parts[0].base  # type: ignore[assignment]
        record = record._replace(**dict(zip(names, parts, strict=True)))
        self._output = Output(record.loglike, record)
        self._system: System | None = None

    @property
    def state(self) -> State:
        return self._kernel.state

    def step(self, y: Array, system: System, model: Nonlinear | None = None) -> Array:
        """Predict by c, T and Q, then correct.

        Returns the state, its covariance, the forecast, its covariance, the weights and
        the heights, one after the other.
        """
        if system is not self._system:
            self._matrices, self._system = Matrices(system, model), system
        self._kernel.run(y, self._matrices, self._output)
        return self._values.copy()
