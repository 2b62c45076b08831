"""Online filtering from the end of a fit."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _labels, _saving, _times
from .._arrays import Array, System
from .._compat import MATRICES
from .._kalman.equations import Bound
from .._kalman.filter import Stepper, overflow
from .._kalman.problem import Handover, Problem, last_step
from .._statespace.nonlinear import blank_system
from .._statespace.results import RobustFilterResults
from ..rules._use import acting, filtered, start_of


class StreamStep:
    """What `Stream.update` returns. Its arrays are its own."""

    __slots__ = ("_values", "_m", "_p", "_per_channel")

    def __init__(self, values: Array, m: int, p: int, per_channel: bool) -> None:
        self._values, self._m, self._p, self._per_channel = values, m, p, per_channel

    @property
    def state(self) -> Array:
        """The filtered state."""
        return self._values[: self._m]

    @property
    def state_cov(self) -> Array:
        """Its covariance."""
        m = self._m
        return self._values[m : m + m * m].reshape(m, m)

    @property
    def forecast(self) -> Array:
        """What was expected for this observation before it was seen, by channel."""
        start = self._m * (self._m + 1)
        return self._values[start : start + self._p]

    @property
    def forecast_cov(self) -> Array:
        """The covariance of that forecast's error."""
        start, p = self._m * (self._m + 1) + self._p, self._p
        return self._values[start : start + p * p].reshape(p, p)

    @property
    def weight(self) -> float | Array:
        """As in the results' `weights`: a float, or an array under `per_channel`."""
        if self._per_channel:
            return self._values[-2 * self._p : -self._p]
        return float(self._values[-2])

    def __repr__(self) -> str:
        return f"StreamStep(state={self.state}, forecast={self.forecast}, weight={self.weight})"


class Stream:
    """An online filter, from `results.stream()`. It can be pickled between updates.

    Attributes
    ----------
    nobs : int
        The number of observations so far, those of the results included.
    """

    #: The channels' names, by which a pandas row is put in order.
    _names: list | None = None

    #: Under `times`: the latest one, and the matrices that depend on the gap.
    _time: Any = None
    _of_gap: dict[str, tuple[_times.OfGap, float]]

    def __init__(self, frozen: RobustFilterResults) -> None:
        problem, handover = frozen._problem, frozen._handover
        assert problem is not None
        self._rule, rule = frozen.robust, acting(frozen.robust)
        if handover is None:
            state = filtered(rule, start_of(rule, problem), keep=False).state
            handover = Handover(state, state, last_step(problem.system), None, None)
        self.nobs = len(problem.y)
        self._p, self._m = problem.system.Z.shape[1:]
        self._per_channel = rule._per_channel
        self._handover = replace(handover, objective=handover.filter, checkpoint=None)
        self._resume()
        self._system = handover.step
        self._needed: set[str] = set()

    def _resume(self) -> None:
        """Make the compiled filter, which goes on from the handover."""
        p, m, handover = self._p, self._m, self._handover
        state = handover.filter
        problem = Problem(
            np.empty((0, p)), handover.step, state.a[0, :m], state.P[0, :m, :m],
            state.A[:m], np.empty((m, 0)), handover, periods=handover.periods,
        )  # fmt: skip
        kernel = acting(self._rule)._kernel(problem, state, True)
        self._filter = Stepper(kernel, p, m, self._per_channel)

    def update(self, y: ArrayLike | None, **step: Any) -> StreamStep:
        """Take in the next observation.

        Parameters
        ----------
        y : float or array_like
            One value per channel. NaN or None is missing.
        **step
            This step's matrices, by their names in the model, or a nonlinear model's
            controls. They hold for this step only. `transition`, `state_cov`,
            `selection` and `state_intercept` lead *into* this observation, so they can
            depend on the time since the last one. Whatever varies with time in the
            model must be given; under `times`, that is this observation's `time`.

        Returns
        -------
        StreamStep
            With `state`, `state_cov`, `forecast`, `forecast_cov` and `weight`.
        """
        if (time := self._time) is not None:
            time = step.pop("time", None)
            stamps, gaps = _times.clock([self._time, time], 2, "time", self.nobs - 1)
            own = {k: x * f(gaps[:1]) for k, (f, x) in self._of_gap.items()}
            step = {**own, **step, "times": _times.Clock(stamps[:1], gaps[:1])}
        result = self._step(self._row(y), step)
        if not math.isfinite(result[0]):
            raise overflow(self.nobs)
        self.nobs, self._time = self.nobs + 1, time
        return StreamStep(result, self._m, self._p, self._per_channel)

    def _step(self, row: Array, step: dict[str, ArrayLike]) -> Array:
        raise NotImplementedError

    def _row(self, y: ArrayLike | None) -> Array:
        if isinstance(y, float) and self._p == 1 and not math.isinf(y):
            return np.array(y, ndmin=2)
        if type(y) is np.ndarray and y.dtype == np.float64:
            row = y.copy()
        else:
            y = _labels.columns(y, "y", self._names if self._p > 1 else None)
            row = _checks.float_array([None] * self._p if y is None else y, "y")
        if row.size != self._p:
            raise ValueError(
                f"`y` has shape {row.shape}, but the model has {self._p} channel(s). "
                "Pass one observation per call."
            )
        row = row.reshape(1, self._p)
        if any(map(math.isinf, row[0].tolist())):
            raise ValueError("`y` is infinite. Pass NaN to treat it as missing.")
        return row

    def _require(self, step: dict[str, ArrayLike]) -> None:
        if missing := self._needed - step.keys():
            raise ValueError(
                f"`{min(missing)}` varies with time in this model, so `update` needs its "
                f"value for this step. Pass `{min(missing)}=`; for regressors, "
                "`results.extend` takes `exog`."
            )

    def __getstate__(self) -> dict[str, Any]:
        members = dict(self.__dict__)
        state = members.pop("_filter").state
        members["_handover"] = replace(self._handover, filter=state, objective=state)
        return _saving.stamped(members)

    def __setstate__(self, state: dict[str, Any]) -> None:
        version, members = _saving.opened(state)
        self.__dict__.update(members)
        if version == 1:
            self._rule, self._handover = members["_filter"].upgraded(self._system)
        self._resume()


class LinearStream(Stream):
    """The stream of a linear model."""

    def __init__(
        self, frozen: Any, units: tuple, varying: Iterable[str], noise: Array | None
    ) -> None:
        """`noise` is the usual `obs_cov`, if regressors add to it at some steps."""
        super().__init__(frozen)
        given = {name: getattr(frozen, name) for name in MATRICES}
        if noise is not None:
            given["obs_cov"] = noise
        self._matrices = {name: x[..., -1].copy() for name, x in given.items()}
        changing = {name for name, x in given.items() if (x != x[..., -1:]).any()}
        self._varying = changing | set(varying)
        # The model's last transition already leads into the first new observation.
        known = {"transition", "selection", "state_cov"}
        if not np.isnan(self._matrices["state_intercept"]).any():
            known.add("state_intercept")
        self._needed = self._varying - known
        self._units = None if (units[1] == 1).all() and not units[0].any() else units

    def _step(self, row: Array, step: dict[str, ArrayLike]) -> Array:
        system = self._with(step) if step or self._needed else self._system
        self._needed = self._varying
        if self._units is None:
            return self._filter.step(row, system)
        centre, unit = self._units
        values = self._filter.step((row - centre) / unit, system)
        result = StreamStep(values, self._m, self._p, self._per_channel)
        result.forecast[:] = centre + unit * result.forecast
        result.forecast_cov[:] *= np.outer(unit, unit)
        return values

    def _with(self, step: dict[str, ArrayLike]) -> System:
        self._require(step)
        matrices = dict(self._matrices)
        for name, value in step.items():
            if name == "times" and self._time is not None:
                continue
            if name not in matrices:
                raise TypeError(
                    f"`update` got the unknown keyword `{name}`. It takes "
                    f"{', '.join(MATRICES)}."
                )
            matrices[name] = _checks.matrix(value, name, matrices[name].shape)
        d, Z, H, c, T, R, Q = (matrices[name] for name in MATRICES)
        parts = d, Z, H, c, T, R @ Q @ R.T
        return System(*(np.ascontiguousarray(part[None]) for part in parts))


class NonlinearStream(Stream):
    """The stream of a nonlinear model. `template` is that model on one step."""

    def __init__(self, frozen: Any, template: Any) -> None:
        super().__init__(frozen)
        self._template = template
        n = self.nobs
        self._equations = tuple(e.steps(n - 1, n) for e in frozen._equations)
        # The model's last transition already leads into the first new observation.
        self._needed = template._varying - template._transition_arguments()
        self._bound: tuple | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_bound": None}

    def _bind(self, equations: tuple) -> tuple:
        unscented = self._template.ssm._unscented
        bound = [Bound(e, self._m, 1) for e in equations]
        model = tuple(b.kernel(unscented) for b in bound)
        return bound, model, blank_system(equations, 1, unscented)

    def _step(self, row: Array, step: dict[str, ArrayLike]) -> Array:
        self._require(step)
        if step:
            bound, model, system = self._bind(self._template._equations_with(step))
        else:
            self._bound = self._bound or self._bind(self._equations)
            bound, model, system = self._bound
        bound[0].first_step, bound[1].first_step = self.nobs - 1, self.nobs
        values = self._filter.step(row, system, model)
        self._needed = self._template._varying
        return values
