"""The pictures of docs/paper.md."""

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .tables import PASSES, procedures

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PINK, GREY = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#999999"
LINES = {
    "state": {"color": "black", "linewidth": 2},
    "state without the shift": {"color": GREY, "linestyle": ":"},
    "Kalman": {"color": ORANGE},
    "rLS.IO": {"color": GREEN},
    "rLS.AO": {"color": BLUE},
    "ADORE": {"color": PINK, "linestyle": "--"},
    "filter": {"color": BLUE},
    "smoother": {"color": ORANGE},
}
STYLE = {
    "font.size": 9,
    "lines.linewidth": 1.1,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 100,
}


def _boxes(study):
    # statsmodels' boxes would repeat the Kalman filter's.
    names = [p for p in procedures(study.model) if p != "statsmodels"]
    situations, m = study.model.situations, len(study.model.matrices["transition"])
    figure = Figure(figsize=(9, 0.8 + 2 * m))
    axes = figure.subplots(m, len(situations), sharey=True, squeeze=False)
    colours = dict(zip(PASSES, (BLUE, ORANGE), strict=True))
    for state, row in enumerate(axes):
        for ax, situation in zip(row, situations, strict=True):
            ax.axvline(0, color=GREY, linewidth=0.6)
            for which, colour in enumerate(colours.values()):
                errors = [study.errors[situation, p][which, :, state] for p in names]
                low, first, median, third, high = np.transpose(
                    [np.quantile(x, (0.05, 0.25, 0.5, 0.75, 0.95)) for x in errors]
                )
                rows = np.arange(len(names)) + 0.38 * which - 0.19
                ax.hlines(rows, low, high, color=colour)
                ax.barh(rows, third - first, 0.3, first, color=colour)
                ax.vlines(median, rows - 0.15, rows + 0.15, color="white")
            ax.set_title(situation if m == 1 else f"{situation}, state {state + 1}")
            ax.use_sticky_edges = False
            ax.locator_params(axis="x", nbins=5)
    axes[0, 0].set_yticks(range(len(names)), names)
    axes[0, 0].set_ylim(len(names) - 0.5, -0.5)
    axes[-1, 1].set_xlabel("estimate minus state at t = 35")
    handles = [Patch(color=colour, label=label) for label, colour in colours.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=2)
    return figure


def _paths(panels, state):
    figure = Figure(figsize=(9, 2.9))
    axes = figure.subplots(1, len(panels))
    for ax, (title, curves) in zip(axes, panels.items(), strict=True):
        for label, curve in curves.items():
            ax.plot(np.arange(1, len(curve) + 1), curve, label=label, **LINES[label])
        ax.set(title=title, xlabel="t")
    axes[0].set_ylabel(f"state {state}")
    figure.legend(handles=list(axes[0].lines), loc="outside upper center", ncols=5)
    return figure


def write(directory, studies, paths):
    with rc_context(STYLE):
        figures = {study.model.name.lower(): _boxes(study) for study in studies}
        for name, panels in paths.items():
            figures[name] = _paths(panels, 2 if name == "hidden" else 1)
        for name, figure in figures.items():
            figure.savefig(directory / f"paper-{name}.png")
