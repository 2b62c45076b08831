from collections.abc import Callable

from .._arrays import Array, Record, State, System

class Matrices:
    width: int
    def __init__(self, s: System, functions: object = ..., spikes: object = ...): ...

class Output:
    def __init__(
        self, loglike: Array, record: Record | None = ..., sums: object = ..., /
    ): ...

class Filter:
    state: State
    rank: int
    def __init__(self, state: State, p: int, filtered: bool = ...): ...
    def lead(self, s: Matrices) -> None: ...
    def run(self, y: Array, s: Matrices, out: Output, gains: object = ...) -> int: ...

class WeightedFilter(Filter):
    def __init__(self, s: State, p: int, led: bool, f: Callable, first: int, /): ...
