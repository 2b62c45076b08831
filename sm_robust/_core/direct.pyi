from .._arrays import Array

class Direct:
    def __init__(self, gaussian: bool) -> None: ...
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
