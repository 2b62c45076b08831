"""What a stream's step tells beyond its moments.

`update` only notes its inputs. A step that is asked filters them again from a recent state.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._arrays import SAME, Array, System
from .._core.filter import Matrices
from .._kalman.filter import Stepper, run
from .._kalman.problem import Handover, Problem
from .._mixture import one_step
from .._mixture.events import KINDS
from .._mixture.filter import Plan, plan_for
from .._mixture.forecast import Forecast
from .._mixture.recurrence import seen_events
from ..rules._use import acting


class Event(NamedTuple):
    """A `kind` as in `outliers()`, and its `age` in steps; 0 is the step itself."""

    kind: str
    age: int


class Reading(NamedTuple):
    """Of one step, in the filter's units."""

    y: Array
    law: list  # of each channel's forecast: the centres, weights, scales and tails of terms
    is_diffuse: Array  # whether a channel's forecast rests on an unknown state
    event: Event | None
    has_events: bool  # whether the rule can tell any


@dataclass
class Segment:
    """A stream's state, and the rows and matrices that it has taken in since."""

    rule: Any
    handover: Handover
    is_filtered: bool  # or else predicted, for the first of all observations
    inputs: list[tuple[Array, System]] = field(default_factory=list)

    # The most inputs. Noting the state costs about ten updates, and a reading replays half.
    length: int = 128

    def start(self) -> tuple[Problem, Any]:
        """The problem without data, and the compiled filter at the first input."""
        state, (p, m) = self.handover.filter, self.handover.step.Z.shape[1:]
        problem = Problem(
            np.empty((0, p)), self.handover.step, state.a[0, :m], state.P[0, :m, :m],
            state.A[:m], np.empty((m, 0)), self.handover, periods=self.handover.periods,
        )  # fmt: skip
        return problem, acting(self.rule)._kernel(problem, state, self.is_filtered)

    def _before(self, position: int) -> tuple[Problem, Plan | None, Any]:
        """That input's problem, and the filter with its prediction for it."""
        (problem, kernel), rule = self.start(), acting(self.rule)
        _, p, m = problem.system.Z.shape
        stepper = Stepper(kernel, p, m, rule._per_channel)
        for earlier in self.inputs[:position]:
            stepper.step(*earlier)
        y, system = self.inputs[position]
        if position or self.is_filtered:
            kernel.lead(Matrices(system))
        plan = plan_for(problem, rule._mixture) if rule._mixture else None
        return problem._replace(y=y, system=system, handover=None), plan, kernel

    def read(self, position: int) -> Reading:
        self.length = 0  # Whoever reads one step may read all, so start a new segment.
        problem, plan, kernel = self._before(position)
        state, Z = kernel.state, problem.system.Z[0]
        A = state.A[: len(problem.a)]
        is_diffuse = (np.abs(Z @ A) > SAME * np.abs(Z) @ np.abs(A)).any(axis=1)
        done = run(problem, kernel, False, None, acting(self.rule)._per_channel)
        mean, variance = done.record.forecast, done.record.variance
        law: Any
        if plan is None:
            law, event = [mean.T, 1.0, np.sqrt(variance.T), np.inf], None
        else:
            law = next(one_step.laws(problem, plan, state, variance))
            event = _latest(seen_events(done.state, plan)[0], plan)
        return Reading(problem.y[0], law, is_diffuse, event, plan is not None)

    def drift(self, systems: list[System]) -> Array | float:
        """What recurring shifts add to the typical value, over these steps from the first."""
        problem, plan, kernel = self._before(0)
        if plan is None or (state := kernel.state).A.any():
            return 0.0
        d, Z, H, *into = map(np.concatenate, zip(*systems, strict=True))
        onward = (np.concatenate([x[1:], x[-1:]]) for x in into)
        future = problem._replace(y=np.nan * d, system=System(d, Z, H, *onward))
        found = Forecast(future, plan, state)
        return found.typical - found.record.forecast


def _latest(seen: Any, plan: Plan) -> Event | None:
    """At the last step that more likely had an event than not, the likeliest kind."""
    steps, where = np.unique(seen.step, return_inverse=True)
    steps = steps[np.bincount(where, seen.probability, len(steps)) > 0.5]
    if not len(steps):
        return None
    own = seen.step == steps[-1]
    names = [KINDS[k].name for k in plan.events.kind[seen.event[own]]]
    kind = pd.Series(seen.probability[own]).groupby(np.array(names)).sum().idxmax()
    return Event(str(kind), -1 - int(steps[-1]))
