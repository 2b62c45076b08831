"""Progress bars."""

from typing import Any


def progress(total: int, label: str, disp: object) -> Any:
    """A bar that shows if `disp` is true, or if it is None and the run is long."""
    from tqdm.auto import tqdm

    if disp is None:
        return tqdm(total=total, desc=label, delay=2.0, disable=None, leave=False)
    return tqdm(total=total, desc=label, disable=not disp)
