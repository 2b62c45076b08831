from .._arrays import Array

class Veil:
    def __init__(self, Z: Array, A: Array, left: Array, m: int) -> None: ...
