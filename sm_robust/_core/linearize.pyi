from .._kalman.equations import Bound

class Function:
    def __init__(self, source: Bound, addresses: list[int], unscented: bool): ...
