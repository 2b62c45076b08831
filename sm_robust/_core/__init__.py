"""The compiled loops, which know neither pandas nor statsmodels."""

from importlib.util import find_spec

if find_spec(f"{__name__}.linalg") is None:
    raise ImportError(
        f"sm_robust's core in {__path__[0]} is not compiled. Python has found a checkout, "
        "not an installed copy. Start it in another directory, or run `pip install -e .` "
        "in the checkout."
    )
