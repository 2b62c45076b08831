"""Pictures of a fit. matplotlib is imported only when one is drawn."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array
from .._engine.events import Events

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
_DATA, _ROBUST, _SPIKE, _SHIFT, _CLASSICAL = (
    "#8c8c8c", "#0072b2", "#d55e00", "#009e73", "#e69f00",
)  # fmt: skip

_MOST_PANELS, _MOST_LABELS = 6, 8


@dataclass
class Picture:
    """What both plots show."""

    labels: Any
    names: list
    variables: Any
    data: Array
    signal: Array
    sd: Array
    rule: str

    @property
    def x(self) -> Any:
        if isinstance(self.labels, pd.PeriodIndex):
            return self.labels.to_timestamp()
        if isinstance(self.labels, pd.DatetimeIndex):
            return self.labels
        if self.labels is not None and self.labels.dtype.kind in "iuf":
            return self.labels
        return np.arange(len(self.data))

    @property
    def channels(self) -> list[int]:
        if self.variables is None:
            return list(range(min(len(self.names), _MOST_PANELS)))
        wanted = (
            self.variables
            if isinstance(self.variables, list | tuple)
            else [self.variables]
        )
        for name in wanted:
            if name not in self.names and name not in range(len(self.names)):
                raise ValueError(
                    f"`variables` names {name!r}, which is no channel. Choose among "
                    f"{self.names}, by name or position."
                )
        return [
            self.names.index(name) if name in self.names else name for name in wanted
        ]


def _panels(picture: Picture, fig: Any, figsize: Any) -> tuple[Any, dict[int, Any]]:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install 'sm_robust[plot]'"
        ) from error
    channels = picture.channels
    if fig is None:
        size = figsize or (9, 1.6 + 2.2 * len(channels))
        fig = plt.figure(figsize=size, layout="constrained")
    axes = fig.subplots(len(channels), 1, sharex=True, squeeze=False)[:, 0]
    for ax, i in zip(axes, channels, strict=True):
        seen = ~np.isnan(picture.data[:, i])
        style = {"marker": ".", "markersize": 4} if seen.sum() <= 400 else {}
        x, y = picture.x[seen], picture.data[seen, i]
        ax.plot(x, y, color=_DATA, linewidth=0.6, label="data", **style)
        ax.set_ylabel(str(picture.names[i]))
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(axis="y", color="0.92")
        ax.set_axisbelow(True)
        ax.margins(x=0.01)
    return fig, dict(zip(channels, axes, strict=True))


def _draw_signal(ax: Any, picture: Picture, i: int) -> None:
    mean, half = picture.signal[:, i], 1.96 * picture.sd[:, i]
    ax.plot(
        picture.x, mean, color=_ROBUST, linewidth=1.6, label=f"signal ({picture.rule})"
    )
    limits = ax.get_ylim()
    ax.fill_between(
        picture.x, mean - half, mean + half,
        color=_ROBUST, alpha=0.18, linewidth=0, label="95% band",
    )  # fmt: skip
    ax.set_ylim(limits)


def _legend(axes: Any) -> None:
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    next(iter(axes)).legend(
        entries.values(), entries.keys(), loc="lower left", bbox_to_anchor=(0, 1.01),
        ncols=len(entries), frameon=False, borderaxespad=0,
    )  # fmt: skip


def _date(picture: Picture, step: int) -> str:
    label = step if picture.labels is None else picture.labels[step]
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return f"{label:g}" if isinstance(label, float) else str(label)


def outliers(
    picture: Picture, found: Events, listed: Array, units: Array, fig: Any, figsize: Any
) -> Any:
    fig, axes = _panels(picture, fig, figsize)
    for i, ax in axes.items():
        _draw_signal(ax, picture, i)
        own = listed & (found.channel == i)
        spikes = found.step[own & ~found.is_shift]
        if len(spikes):
            ax.plot(
                picture.x[spikes], picture.data[spikes, i], "o", color=_SPIKE,
                markerfacecolor="none", markersize=9, markeredgewidth=1.5, label="spike",
            )  # fmt: skip
        for step in found.step[own & found.is_shift]:
            ax.axvline(
                picture.x[step], color=_SHIFT, linestyle="--", lw=1.2, label="shift"
            )
        if own.sum() <= _MOST_LABELS:
            _annotate(ax, picture, i, found, np.flatnonzero(own), units[i])
    _legend(axes.values())
    return fig


def _annotate(
    ax: Any, picture: Picture, i: int, found: Events, rows: Array, unit: float
) -> None:
    shifts = 0
    for row in rows:
        step, shift = found.step[row], found.is_shift[row]
        late = step > 0.8 * len(picture.data)
        ax.annotate(
            f"{_date(picture, step)}: {found.effect[row] * unit:+.3g}",
            (
                ax.convert_xunits(picture.x[step]),
                0.96 - 0.07 * (shifts % 3) if shift else picture.data[step, i],
            ),
            xycoords=ax.get_xaxis_transform() if shift else "data",
            xytext=(-8 if late else 8, 0),
            textcoords="offset points",
            ha="right" if late else "left",
            va="center",
            color=_SHIFT if shift else _SPIKE,
            fontsize=9,
        )
        shifts += shift


def comparison(picture: Picture, classical: Array, fig: Any, figsize: Any) -> Any:
    fig, axes = _panels(picture, fig, figsize)
    for i, ax in axes.items():
        ax.plot(
            picture.x,
            classical[:, i],
            color=_CLASSICAL,
            lw=1.4,
            label="signal (classical)",
        )
        _draw_signal(ax, picture, i)
    _legend(axes.values())
    return fig
