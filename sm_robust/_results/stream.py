"""Online filtering from the end of a fit."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks, _labels, _saving, _times
from .._arrays import Array, State, System
from .._compat import MATRICES
from .._kalman.equations import Bound
from .._kalman.filter import Stepper, overflow
from .._kalman.problem import Handover, last_step
from .._mixture import one_step
from .._statespace.nonlinear import blank_system
from .._statespace.results import RobustFilterResults
from ..rules._use import acting, filtered, start_of
from .extension import Extension
from .monitoring import Event, Reading, Segment
from .prediction import ALPHA, checked_alpha


class StreamStep:
    """What `Stream.update` returns. Its members are its own, whenever they are read."""

    __slots__ = ("_values", "_m", "_p", "_per_channel", "_source", "_units", "_log")

    def __init__(self, values: Array, stream: "Stream") -> None:
        self._values, self._m, self._p = values, stream._m, stream._p
        self._per_channel, self._units = stream._per_channel, stream._units
        self._source: Any = stream._segment, len(stream._segment.inputs) - 1
        self._log = False  # whether the model is for logs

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

    @property
    def _reading(self) -> Reading:
        if not isinstance(source := self._source, Reading):
            self._source = source[0].read(source[1])
        return self._source

    def conf_int(self, alpha: float = ALPHA) -> Array:
        """The ends between which this observation was expected, but for the chance `alpha`.

        Several channels have a row each. The ends are infinite in a diffuse start.
        """
        ends = one_step.ends(checked_alpha(alpha), *self._reading.law)
        ends[:, self._reading.is_diffuse] = [[-np.inf], [np.inf]]
        ends = ends if self._units is None else self._units[0] + self._units[1] * ends
        with np.errstate(over="ignore"):
            return (np.exp(ends) if self._log else ends).T.squeeze()

    @property
    def pvalue(self) -> float | Array:
        """The two-sided tail probability of the value just seen; by channel, if several.

        It is below `alpha` outside `conf_int(alpha)`, and NaN for a missing value.
        """
        y, law, is_diffuse, *_ = self._reading
        found = np.where(is_diffuse, 1 + 0 * y, one_step.pvalues(y, *law))
        return found if self._p > 1 else float(found[0])

    @property
    def event(self) -> Event | None:
        """Under `Hybrid`, the `kind` and `age` of the latest likely event, or None.

        Later steps may revise it, as when a spike turns out to be a shift.
        """
        if not self._reading.has_events:
            raise AttributeError(
                "`event` needs robust=Hybrid(). Use `pvalue` or `weight`."
            )
        return self._reading.event

    def __repr__(self) -> str:
        return f"StreamStep(state={self.state}, forecast={self.forecast}, weight={self.weight})"


class Stream:
    """An online filter, from `results.stream()` or `model.stream()`.

    It can be pickled between updates.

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

    #: The centre and the unit by which the model standardises, if it does.
    _units: tuple | None = None

    _extension: Extension | None = None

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

    def _rewind(self, start: State) -> None:
        """Go back to before the first observation."""
        self.nobs, self._handover = (
            0,
            replace(self._handover, filter=start, objective=start),
        )
        self._resume()

    def _resume(self) -> None:
        """Make the compiled filter, which goes on from the handover."""
        self._segment = Segment(self._rule, self._handover, self.nobs > 0)
        kernel = self._segment.start()[1]
        self._filter = Stepper(kernel, self._p, self._m, self._per_channel)

    def _present(self) -> Handover:
        state = self._filter.state
        return replace(self._handover, filter=state, objective=state)

    def update(self, y: ArrayLike | None, exog: Any = None, **step: Any) -> StreamStep:
        """Take in the next observation.

        Parameters
        ----------
        y : float or array_like
            One value per channel. NaN or None is missing.
        exog : array_like, optional
            This step's regressors. A time trend and a calendar go on by themselves.
        **step
            This step's matrices, by their names in the model, or a nonlinear model's
            controls. They hold for this step only. `transition`, `state_cov`,
            `selection` and `state_intercept` lead *into* this observation, so they can
            depend on the time since the last one. Whatever else varies with time in the
            model must be given; under `times`, that is this observation's `time`.

        Returns
        -------
        StreamStep
            With `state`, `state_cov`, `forecast`, `forecast_cov` and `weight`, and for
            monitoring `conf_int`, `pvalue` and `event`.
        """
        if (time := self._time) is not None:
            time = step.pop("time", None)
            stamps, gaps = _times.clock([self._time, time], 2, "time", self.nobs - 1)
            own = {k: x * f(gaps[:1]) for k, (f, x) in self._of_gap.items()}
            step = {**own, **step, "times": _times.Clock(stamps[:1], gaps[:1])}
        extension, segment = self._extension, self._segment
        if exog is not None or (extension and extension.is_due(step, self._needed)):
            extension, own = self._extended().at(self.nobs, exog)
            step = own | step
        if len(segment.inputs) >= segment.length:
            self._segment = Segment(self._rule, self._present(), self.nobs > 0)
        result = self._step(self._row(y), step)
        if not math.isfinite(result._values[0]):
            raise overflow(self.nobs)
        self.nobs, self._time, self._extension = self.nobs + 1, time, extension
        return result

    def forecast(self, steps: int = 1, exog: Any = None, **step: Any) -> Array:
        """The typical values of the next observations. The stream stays where it is.

        Parameters
        ----------
        steps : int, default 1
            How far to forecast.
        exog : array_like, optional
            The regressors, one row per step.
        **step
            As in `update`, the same for every step; under `times`, each step's `times`.

        Returns
        -------
        ndarray
            By step, and by channel if there are several.
        """
        twin, steps = copy.copy(self), _checks.count(steps, "steps")
        rows = [None] * steps if exog is None else self._extended().rows(exog, steps)
        keywords, first, systems, means = [step] * steps, twin._segment, [], []
        if self._time is not None:
            stamps = _times.clock(step.pop("times", None), steps).stamps
            keywords = [{**step, "time": x} for x in stamps]
        for row, own in zip(rows, keywords, strict=True):
            means.append(twin.update(None, row, **own).forecast)
            systems.append(twin._segment.inputs[-1][1])
        unit = 1.0 if self._units is None else self._units[1]
        found = np.array(means) + unit * first.drift(systems)
        return found if self._p > 1 else found[:, 0]

    def _extended(self) -> Extension:
        if self._extension is None:
            raise ValueError(
                "This stream cannot take `exog`: its model has no regressors or `clone`, "
                "or has `simple_differencing`, or was saved by an earlier release. Pass the "
                "step's matrices instead."
            )
        return self._extension

    def _step(self, row: Array, step: dict[str, ArrayLike]) -> StreamStep:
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
                f"value for this step. Pass `{min(missing)}=`."
            )

    def __getstate__(self) -> dict[str, Any]:
        members = {**self.__dict__, "_handover": self._present()}
        del members["_filter"], members["_segment"]
        return _saving.stamped(members)

    def __setstate__(self, state: dict[str, Any]) -> None:
        version, members = _saving.opened(state)
        self.__dict__.update(members)
        if version == 1:
            self._rule, self._handover = members["_filter"].upgraded(self._system)
        self._resume()


class LinearStream(Stream):
    """The stream of a linear model."""

    def __init__(self, results: Any) -> None:
        model, frozen = results.model, results.filter_results
        super().__init__(frozen)
        units, noise = model._units(), model._usual_noise(frozen)
        given = {name: getattr(frozen, name) for name in MATRICES}
        if noise is not None:  # Regressors add to it at some steps.
            given["obs_cov"] = noise
        self._matrices = {name: x[..., -1].copy() for name, x in given.items()}
        changing = {name for name, x in given.items() if (x != x[..., -1:]).any()}
        self._varying = changing | set(model._varying)
        self._extension = Extension.of(results)
        # The model's last transition already leads into the first new observation.
        known = {"transition", "selection", "state_cov"}
        if not np.isnan(self._matrices["state_intercept"]).any():
            known.add("state_intercept")
        self._needed = self._varying - known
        self._units = None if (units[1] == 1).all() and not units[0].any() else units

    def _step(self, row: Array, step: dict[str, ArrayLike]) -> StreamStep:
        system = self._with(step) if step or self._needed else self._system
        self._needed = self._varying
        row = row if self._units is None else (row - self._units[0]) / self._units[1]
        values = self._filter.step(row, system)
        self._segment.inputs.append((row, system))
        result = StreamStep(values, self)
        if self._units is not None:
            centre, unit = self._units
            result.forecast[:] = centre + unit * result.forecast
            result.forecast_cov[:] *= np.outer(unit, unit)
        return result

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

    def _step(self, row: Array, step: dict[str, ArrayLike]) -> StreamStep:
        self._require(step)
        if step:
            bound, model, system = self._bind(self._template._equations_with(step))
        else:
            self._bound = self._bound or self._bind(self._equations)
            bound, model, system = self._bound
        bound[0].first_step, bound[1].first_step = max(self.nobs - 1, 0), self.nobs
        values = self._filter.step(row, system, model)
        self._needed = self._template._varying
        # The linearised matrices, from which the step can be filtered again.
        self._segment.inputs.append((row, System(*map(np.copy, system))))
        return StreamStep(values, self)
