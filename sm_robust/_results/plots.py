"""Pictures of a fit. matplotlib is imported only when one is drawn."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._arrays import Array

# From the Okabe-Ito palette, which colour-blind readers can tell apart.
_DATA, _ROBUST, _CLASSICAL = "#8c8c8c", "#0072b2", "#e69f00"

# Each kind's name in the legend, its colour, and its marker or else its vertical line.
_MARKS = {
    "additive": ("spike", "#d55e00", "o", None),
    "temporary": ("temporary", "#cc79a7", "^", None),
    "seasonal": ("seasonal", "#e69f00", "D", None),
    "shift": ("shift", "#009e73", None, "--"),
    "common": ("common shock", "#56b4e9", None, ":"),
    "slope": ("slope", "#000000", None, "-."),
}

_MOST_PANELS, _MOST_LABELS, _MOST_DOTS = 6, 12, 400

# Labels stand in lanes above the data: how many, and each one's height in points.
_LANES, _LANE = 3, 12.0

# A band narrower than this share of the panel's height is hidden by its curve.
_FAINT = 0.01


class Curve(NamedTuple):
    """What is drawn through the data, by step and channel."""

    name: str
    mean: Array
    sd: Array


@dataclass
class Picture:
    """What both plots show."""

    labels: Any
    names: list
    variables: Any
    data: Array
    rule: str

    @property
    def x(self) -> Any:
        if isinstance(self.labels, pd.PeriodIndex):
            return self.labels.to_timestamp()
        if self.labels is not None and self.labels.dtype.kind in "iufM":
            return self.labels
        return np.arange(len(self.data))

    @property
    def channels(self) -> list[int]:
        if self.variables is None:
            return list(range(min(len(self.names), _MOST_PANELS)))
        is_list = isinstance(self.variables, list | tuple)
        wanted = self.variables if is_list else [self.variables]
        for name in wanted:
            if name not in self.names and name not in range(len(self.names)):
                raise ValueError(
                    f"`variables` names {name!r}, which is no channel. Choose among "
                    f"{self.names}, by name or position."
                )
        return [self.names.index(x) if x in self.names else x for x in wanted]


def _axes(count: int, fig: Any, figsize: Any) -> tuple[Any, Any]:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install 'sm_robust[plot]'"
        ) from error
    if fig is None:
        fig = plt.figure(
            figsize=figsize or (9, 1.6 + 2.2 * count), layout="constrained"
        )
    axes = fig.subplots(count, 1, sharex=True, squeeze=False)[:, 0]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(axis="y", color="0.92")
        ax.set_axisbelow(True)
        ax.margins(x=0.01)
    return fig, axes


def _panels(picture: Picture, fig: Any, figsize: Any) -> tuple[Any, dict[int, Any]]:
    channels = picture.channels
    fig, axes = _axes(len(channels), fig, figsize)
    for ax, i in zip(axes, channels, strict=True):
        seen = ~np.isnan(picture.data[:, i])
        style = {"marker": ".", "markersize": 4} if seen.sum() <= _MOST_DOTS else {}
        x, y = picture.x[seen], picture.data[seen, i]
        ax.plot(x, y, color=_DATA, linewidth=0.6, label="data", **style)
        ax.set_ylabel(str(picture.names[i]))
    return fig, dict(zip(channels, axes, strict=True))


def _draw(ax: Any, picture: Picture, curve: Curve, i: int) -> None:
    mean, half = curve.mean[:, i], 1.96 * curve.sd[:, i]
    label = f"{curve.name} ({picture.rule})"
    ax.plot(picture.x, mean, color=_ROBUST, linewidth=1.4, label=label)
    low, high = ax.get_ylim()
    if np.median(2 * half) > _FAINT * (high - low):
        ax.fill_between(
            picture.x, mean - half, mean + half,
            color=_ROBUST, alpha=0.18, linewidth=0, label="95% band",
        )  # fmt: skip
    ax.set_ylim(low, high)


def _explain(fig: Any, picture: Picture, axes: dict[int, Any], more: str = "") -> None:
    """Add the legend, and say so if channels are left out."""
    entries: dict[str, Any] = {}
    for ax in axes.values():
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    columns = max(int(fig.bbox.width / fig.dpi / 1.25), 1)
    next(iter(axes.values())).legend(
        entries.values(), entries.keys(), loc="lower left", bbox_to_anchor=(0, 1.01),
        ncols=columns, frameon=False, borderaxespad=0, fontsize=9, columnspacing=1.2,
    )  # fmt: skip
    if len(axes) < len(picture.names):
        shown = f"Showing {len(axes)} of {len(picture.names)} channels{more}."
        fig.supxlabel(f"{shown} Choose others with `variables`.", fontsize=9)


def date(labels: Any, step: int) -> str:
    """A step's label, in short."""
    label = step if labels is None else labels[step]
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return f"{label:.10g}" if isinstance(label, float) else str(label)


def outliers(picture: Picture, curve: Curve, table: Any, fig: Any, size: Any) -> Any:
    """`table` is the list of outliers, with each one's `step` and `channel`."""
    fig, axes = _panels(picture, fig, size)
    table = table.reset_index(drop=True)
    for i, ax in axes.items():
        _draw(ax, picture, curve, i)
        for kind, (name, colour, marker, line) in _MARKS.items():
            steps = table["step"][(table["channel"] == i) & (table["kind"] == kind)]
            if marker and len(steps):
                ax.plot(
                    picture.x[steps.to_numpy()], picture.data[steps, i], marker, label=name,
                    color=colour, markerfacecolor="none", markersize=8, markeredgewidth=1.5,
                )  # fmt: skip
            for step in steps if line else ():
                ax.axvline(picture.x[step], color=colour, ls=line, lw=1.1, label=name)
    shown = table["channel"].isin(list(axes)).sum()
    _explain(fig, picture, axes, f", with {shown} of {len(table)} events")
    # Labels are placed by their sizes, which are known once the figure is laid out.
    fig.figure.draw_without_rendering()
    for i, ax in axes.items():
        _label(ax, picture, i, table[table["channel"] == i])
    return fig


def _label(ax: Any, picture: Picture, i: int, rows: pd.DataFrame) -> None:
    """Give the strongest events a label each, in the first lane that has room for it."""
    rows = rows.loc[rows["score"].abs().nlargest(_MOST_LABELS).index]
    box, point, texts = ax.bbox, ax.figure.dpi / 72, {}
    for row in rows.sort_index().itertuples():
        texts[row.Index] = ax.annotate(
            f"{date(picture.labels, row.step)}: {row.effect:+.3g}",
            (ax.convert_xunits(picture.x[row.step]), 1), (3, 0), ax.get_xaxis_transform(),
            "offset points", va="top", color=_MARKS[row.kind][1], fontsize=9,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5}, in_layout=False,
        )  # fmt: skip
    count = min(_LANES, int(box.height / point / _LANE / 3))
    lanes: list[list[tuple[float, float]]] = [[] for _ in range(count)]
    for row in rows.itertuples():
        text = texts[row.Index]
        if text.get_window_extent().x1 > box.x1:
            text.set(ha="right", x=-3)
        left, right = text.get_window_extent().padded(4 * point).intervalx
        free = [all(right < a or b < left for a, b in lane) for lane in lanes]
        if not any(free):
            text.remove()
            continue
        lanes[free.index(True)].append((left, right))
        text.set_y(-_LANE * free.index(True))
        if _MARKS[row.kind][2]:
            ax.axvline(picture.x[row.step], color=text.get_color(), lw=0.5, alpha=0.4)
    low, high = ax.get_ylim()
    taken = sum(map(bool, lanes)) * _LANE * point / box.height
    ax.set_ylim(low, low + (high - low) / (1 - taken))


def comparison(picture: Picture, own: Curve, other: Curve, fig: Any, size: Any) -> Any:
    fig, axes = _panels(picture, fig, size)
    for i, ax in axes.items():
        label = f"{other.name} (classical)"
        ax.plot(picture.x, other.mean[:, i], color=_CLASSICAL, lw=1.4, label=label)
        _draw(ax, picture, own, i)
    _explain(fig, picture, axes)
    return fig


def impact(
    picture: Picture, effects: Array, totals: Array, alpha: float, fig: Any, size: Any
) -> Any:
    """The effects and their totals are each a mean, a lower and an upper end."""
    (fig, axes), i = _axes(3, fig, size), picture.channels[0]
    x, y, level = picture.x, picture.data[:, i], f"{100 * (1 - alpha):g}% interval"
    axes[0].plot(x, y, ".-", color="black", linewidth=0.6, label="data")
    names = picture.names[i], "effect", "running total"
    for ax, name, band in zip(axes, names, (y - effects, effects, totals), strict=True):
        ax.plot(x, band[0], color=_ROBUST, linewidth=1.4, label="forecast")
        ax.fill_between(
            x, *band[1:], color=_ROBUST, alpha=0.18, linewidth=0, label=level
        )
        ax.set_ylabel(str(name))
    if x.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        axes[2].xaxis.set_major_formatter(
            ConciseDateFormatter(axes[2].xaxis.major.locator)
        )
    for ax in axes[1:]:
        ax.axhline(0, color=_DATA, linewidth=0.8)
    axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    return fig


def decomposition(
    picture: Picture, trend: Array, parts: dict, fig: Any, size: Any
) -> Any:
    """Parts that are zero throughout get no panel."""
    i = picture.channels[0]
    parts = {name: x[:, i] for name, x in parts.items() if np.nan_to_num(x[:, i]).any()}
    fig, (top, *axes) = _axes(1 + len(parts), fig, size)
    top.plot(picture.x, picture.data[:, i], color=_DATA, linewidth=0.6, label="data")
    top.plot(picture.x, trend[:, i], color=_ROBUST, linewidth=1.4, label="trend")
    top.set_ylabel(str(picture.names[i]))
    top.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    for ax, (name, values) in zip(axes, parts.items(), strict=True):
        ax.plot(picture.x, values, color=_ROBUST, linewidth=0.8)
        ax.set_ylabel(name)
    return fig


def backtest(picture: Picture, steps: Array, bands: Array, fig: Any, size: Any) -> Any:
    """`steps` go by origin, and `bands` by end, method, origin, step and channel."""
    first = max(2 * steps.min() - steps.max() - steps.shape[1], 0)
    recent = replace(
        picture, labels=pd.Index(picture.x[first:]), data=picture.data[first:]
    )
    fig, axes = _panels(recent, fig, size)
    colours = {"robust": _ROBUST, "classical": _CLASSICAL, "naive": "black"}
    for (i, ax), (k, own) in product(axes.items(), enumerate(steps)):
        x, (means, lower, upper) = picture.x[own], bands[:, :, k, :, i]
        for (name, colour), mean in zip(colours.items(), means, strict=True):
            ax.plot(x, mean, ".-", color=colour, ms=3, lw=1.1, label=name)
        shade = {"color": _ROBUST, "alpha": 0.18, "lw": 0, "label": "robust interval"}
        ax.fill_between(x, lower[0], upper[0], **shade)
    _explain(fig, replace(picture, names=picture.channels), axes)
    return fig
