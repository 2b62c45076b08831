"""How the paper's vehicle models take in more log."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .. import _compat
from .._models.matrix_model import MatrixModel
from .._results.continuing import Sequel
from .log import Log, column

_NEEDED = ("time", "speed", "altitude")


def table(log: Log) -> pd.DataFrame:
    """The log under the names of the models' arguments."""
    sensors = {name: getattr(log, name) for name in ("speed", "altitude", "pitch_rate")}
    return pd.DataFrame({"time": log.labels, **sensors})


class Logged(MatrixModel):
    """A model whose matrices and start come from a log.

    A row's matrices depend on the next row's time and speed, so more log changes the end
    of the old. Each sequel is therefore cut from a model of the joined log.
    """

    _states: tuple[str, ...]

    #: The keyword whose values come from the log.
    _motion: str

    #: This model's rows come last. Any before them reach back to each needed sensor.
    _log: pd.DataFrame | None = None

    @property
    def state_names(self) -> list[str]:
        """The states, in the paper's order."""
        return list(self._states)

    def clone(self, endog: Any, *args: Any, **kwargs: Any) -> Any:
        """These matrices and this start, on other values of the same channels."""
        return super().clone(endog, *args, **kwargs)

    def _keep(self, log: pd.DataFrame) -> None:
        self._log = log
        _compat.also_remove(self, "_log")

    def _sequel(self, action: str, data: Any) -> Sequel:
        if self._log is None:
            raise ValueError(
                f"These results were saved without the log that `{action}` needs. Build "
                "the model on the new or joined log and call `.smooth(results.params)`."
            )
        new = _more_log(action, data, self._log)
        if action == "apply":
            return Sequel(new, lambda _, exog=None, **given: self._on(new, exog, given))
        whole = self._of(_joined(self._log, new))
        end = len(self._log)
        old = slice(end - self.nobs, end)
        rows = slice(old.start if action == "append" else end, whole.nobs)

        def clone(endog: Any, exog: None = None, **given: Any) -> Any:
            given = self._noises(action, len(new), given)
            return self._cut(whole, rows, endog.index, exog=exog, **given)

        revised = self._cut(whole, old, None) if action == "extend" else None
        return Sequel(whole.endog[end:], clone, revised)

    def _of(self, log: pd.DataFrame, **keywords: Any) -> Any:
        model: Any = type(self)
        return model(**{name: log[name] for name in log}, **keywords)

    def _noises(self, action: str, count: int, given: dict[str, Any]) -> dict[str, Any]:
        """A user's keywords, with covariances that vary with time checked and joined."""
        if self._motion in given:
            raise TypeError(f"`{self._motion}` comes from the log. Leave it out.")
        return self._clone_options(action, count, given)

    def _asked_for(self) -> frozenset[str]:
        return self._varying - {self._motion}

    def _on(self, log: pd.DataFrame, exog: None, given: dict[str, Any]) -> Any:
        """These noises on another log, from that log's own start."""
        if exog is not None:
            raise ValueError("A vehicle model takes no `exog`. Pass the log alone.")
        names = self._given.keys() & {"state_cov", "obs_cov", "estimate", "method"}
        kept = {name: self._given[name] for name in names}
        return self._of(log, **{**kept, **self._noises("apply", len(log), given)})

    def _cut(self, whole: Any, rows: slice, index: Any, **given: Any) -> Any:
        """This model on some rows of `whole`."""
        motion = whole._given[self._motion]
        given[self._motion] = motion[..., rows] if whole._varying else motion
        endog = pd.DataFrame(whole.endog[rows], index, whole.endog_names)
        twin = self.clone(endog, **given)
        twin.__class__ = type(self)
        # The next sequel needs a sample of each sensor, which a few rows may lack.
        log = whole._log[: rows.stop]
        first = min(rows.start, *(log[x].last_valid_index() for x in _NEEDED))
        twin._keep(log[first:].reset_index(drop=True).copy())
        return twin


def _more_log(action: str, data: Any, old: pd.DataFrame) -> pd.DataFrame:
    """The checked columns of `data`. Each sensor that has given samples must be there."""
    needed = [name for name in old if name in _NEEDED or old[name].notna().any()]
    named = isinstance(data, pd.DataFrame | Mapping)
    if not named or any(name not in data for name in needed):
        raise ValueError(
            f"`{action}` takes more log: a DataFrame or dict with the columns "
            f"{', '.join(needed)}. Use NaN where a sensor gave no sample."
        )
    frame = pd.DataFrame({name: data[name] for name in old if name in data})
    if frame.empty:
        raise ValueError(f"The log for `{action}` has no rows. Pass at least one.")
    sensors = {x: column(frame.get(x), x, len(frame)) for x in old if x != "time"}
    return pd.DataFrame({"time": pd.Index(frame["time"]), **sensors})


def _joined(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    last, first = old["time"].iloc[-1], new["time"].iloc[0]
    try:
        behind = first <= last
    except TypeError:
        behind = True
    if behind:
        raise ValueError(
            f"`time` starts at {first}, and the log so far ends at {last}. Pass later "
            "rows on the same clock, or use `apply` for another drive."
        )
    return pd.concat([old, new], ignore_index=True)
