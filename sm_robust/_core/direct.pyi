from .._arrays import Array

KNOWN: int
DIFFUSE: int
STATIONARY: int

class Direct:
    def loglike(
        self,
        y: Array,
        d: Array,
        Z: Array,
        H: Array,
        c: Array,
        T: Array,
        R: Array,
        Q: Array,
        start: Array,
        burn: int,
        out: Array,
    ) -> float: ...
