from .._arrays import Array

def backward_means(
    Z: Array, T: Array, K: Array, u: Array, r: Array, error: Array
) -> None: ...
def backward_covs(
    Z: Array,
    reverse: Array,
    K: Array,
    precision: Array,
    information: Array,
    N: Array,
    D: Array,
) -> None: ...
