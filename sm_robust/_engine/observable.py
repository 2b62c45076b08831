"""The same problem in fewer states, for passes that record none."""

from dataclasses import replace

import numpy as np

from .._arrays import System
from .directions import Directions
from .problem import Problem, symmetric


def observable(problem: Problem) -> Problem:
    """The problem in Harvey's form, if it has one. Its likelihoods stay the same."""
    if problem.handover or problem.fixed_directions or len(problem.system.Q) > 1:
        return problem
    s, old, m = problem.system, problem.directions, len(problem.a)
    if old.form is None or problem.A.shape[1] > len(old.form[0]):
        return problem
    (B, T), breaks = old.form, old.breaks.reshape(-1, m, m)
    covs = symmetric(B @ np.concatenate([s.Q, problem.P[None], breaks]) @ B.T)
    system = System(s.d, np.eye(1, len(B))[None], s.H, s.c @ B.T, T[None], covs[:1])
    visible = old.visible @ B.T
    return replace(
        problem, system=system, a=B @ problem.a, P=covs[1], A=B @ problem.A, vague=None,
        fixed_directions=Directions(visible, visible, 0 * old.lag, old.kind, covs[2:]),
        spared=m - len(B),
    )  # fmt: skip
