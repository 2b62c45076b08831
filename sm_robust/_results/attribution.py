"""`news` and the smoothed decomposition, with the part that outliers add to each."""

import inspect
import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.statespace.news import NewsResults

from .. import _labels
from .._arrays import SAME, Array
from ..rules._use import is_classical
from .sharing import Sharing

_PARTS = ["impact of revisions", "impact of news", "impact of rereading"]


class RereadingNews(NewsResults):
    """statsmodels' `NewsResults` under `Hybrid`.

    Attributes
    ----------
    rereading_impacts : DataFrame
        What comes of judging outliers anew. With `update_impacts` and `revision_impacts`
        it adds up to `total_impacts`.
    """

    rereading_impacts: pd.DataFrame

    @property
    def impacts(self) -> pd.DataFrame:
        """statsmodels' table of impacts, with the column "impact of rereading"."""
        frames = self.revision_impacts, self.update_impacts, self.rereading_impacts
        columns = {
            "estimate (prev)": self.prev_impacted_forecasts,
            **dict(zip(_PARTS, frames, strict=True)),
            "total impact": sum(frames),
            "estimate (new)": self.post_impacted_forecasts,
        }
        table = pd.DataFrame({name: x.unstack() for name, x in columns.items()})
        table = table.swaplevel().sort_index()
        if self.impacted_variable is not None:
            table = table.loc[np.s_[:, self.impacted_variable], :]
        return table[(table[_PARTS].abs() > self.tolerance).any(axis=1)]

    def get_details(
        self, include_revisions: bool = True, include_updates: bool = True
    ) -> pd.DataFrame:
        """As in statsmodels, with rows for the updated variable "rereading"."""
        details = super().get_details(include_revisions, include_updates)
        if not include_updates:
            return details
        part = self.impacts[_PARTS[-1]]
        rows = part[part.abs() > self.tolerance].to_frame("impact")
        dates = self.updates_ix["update date"]
        rows["update date"] = max(dates, default=self.updated.model._index[-1])
        rows["updated variable"] = "rereading"
        rows = rows.set_index(["update date", "updated variable"], append=True)
        return pd.concat([details, rows.reindex(columns=details.columns)])


class Attributing(Sharing):
    """The part of robust results that traces estimates back to the data."""

    def _unit(self, method: Any, args: tuple, kwargs: dict) -> Array:
        """The channels' units in what statsmodels' `method` returns for these arguments."""
        given = inspect.signature(method).bind(*args, **kwargs).arguments
        return self.model._units()[1] ** bool(given.get("original_scale", True))

    def news(self, *args: Any, **kwargs: Any) -> Any:
        """What new and revised data did to the estimates; arguments as in statsmodels.

        Returns
        -------
        NewsResults
            Under `Hybrid` an outlier has the weight that it was given, and
            `rereading_impacts` holds what comes of judging outliers anew. `AO` and `IO`
            refuse.
        """
        self._frozen("news")._require_paths("`news`")
        found = super().news(*args, **kwargs)
        if isinstance(found, NewsResults) and not is_classical(self.robust):
            found.__class__, total = RereadingNews, found.total_impacts
            unit = self._unit(super().news, args, kwargs)
            part = unit * found.news_results.rereading_impacts
            found.rereading_impacts = pd.DataFrame(part, total.index, total.columns)
        return found

    def _get_previous_updated(
        self, comparison: Any, *args: Any, **kwargs: Any
    ) -> tuple:
        if "endog_quarterly" not in kwargs:  # statsmodels may drop the names.
            known = _labels.names(self.model.data.orig_endog)
            comparison = _labels.columns(comparison, "comparison", known)
        args = _labels.rows(comparison, "comparison"), *args
        previous, updated, is_data = super()._get_previous_updated(*args, **kwargs)
        if is_classical(self.robust):
            return previous, updated, is_data
        for other in (previous, updated):
            rule = getattr(other, "robust", None)
            if rule != self.robust or other.smoothed_state is None:
                raise ValueError(
                    "`news` compares smoothed results under the same rule. Make the later "
                    "ones with `append` or `apply`."
                )
        if not np.allclose(updated.params, previous.params, rtol=SAME, atol=0):
            warnings.warn(
                "The two results have different parameters, whose effect will count as "
                "rereading. Make the later ones with `append` or `apply`.",
                stacklevel=4,
            )
        previous, updated = previous._private("news"), updated._private("news")
        for own in (previous, updated):
            own.smoother_results = own.filter_results
            # Forecasts read the model.
            own.model.update(own.params, includes_fixed=True)
        # statsmodels may go on to pad `updated` with gaps, which redraws its paths.
        previous.smoother_results._unpadded = updated.smoother_results
        return previous, updated, is_data

    def get_smoothed_decomposition(
        self,
        decomposition_of: str = "smoothed_state",
        state_index: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> tuple[pd.DataFrame, ...]:
        """The parts of the smoothed state or signal; arguments as in statsmodels.

        Returns
        -------
        tuple of DataFrame
            The contributions of the data, the two intercepts and the prior. Under `Hybrid`
            the last has one more column, "events". `AO` and `IO` refuse.
        """
        args = decomposition_of, state_index, *args
        if is_classical(self.robust):
            return super().get_smoothed_decomposition(*args, **kwargs)
        private = self._private("get_smoothed_decomposition")
        if self.smoothed_state is None:
            raise ValueError("The decomposition needs smoothed results. Use `smooth`.")
        *parts, prior = self.smoother_results.get_smoothed_decomposition(*args[:2])
        private.smoother_results = SimpleNamespace(
            get_smoothed_decomposition=lambda **_: (*parts, prior[..., :-1])
        )
        label = super(Attributing, private).get_smoothed_decomposition
        frames, events = label(*args, **kwargs), prior[..., -1]
        if decomposition_of == "smoothed_signal":
            events = events * self._unit(label, args, kwargs)
        frames[-1]["events"] = events.ravel(order="F")
        return frames
