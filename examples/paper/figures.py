"""The equivalents of the paper's Figures 2 and 3."""

import pandas as pd
from matplotlib.figure import Figure

from paper.accuracy import BOTH, LEARNED_NOISE, UNIT_NOISE, VOXELS

_METHODS = {"CMF": "#bbbbbb", "H-CMF": "#e69f00", "HB-CMF": "#56b4e9"}
_PROPOSALS = {"leapfrog": "#0072b2", "newton": "#d55e00", "random_walk": "#009e73"}
_INPUTS = (VOXELS, BOTH, UNIT_NOISE, LEARNED_NOISE)
_ERRORS = {
    "word_error": "Words: one sample",
    "voxel_error": "Voxels: one sample",
    "averaged_voxel_error": "Voxels: mean of the later half of the samples",
}


def draw_accuracy(summary: pd.DataFrame, title: str) -> Figure:
    """``summary`` is from `accuracy.summarize`."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    figure.suptitle(f"{title}: error on test voxels, with two standard errors")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, task in zip(panels, ("Hold-out", "Fold-in"), strict=True):
        table, left, ticks = summary.loc[task], 0.0, {}
        for inputs in _INPUTS:
            methods = [method for method in _METHODS if (inputs, method) in table.index]
            for place, method in enumerate(methods):
                mse, se = table.loc[(inputs, method), ["mse", "mse_se"]]
                bar = axes.bar(left + place, mse, 0.9, yerr=2 * se, color=_METHODS[method])
                bar.set_label(method if inputs == VOXELS else "_")
                axes.bar_label(bar, fmt="%.3f", fontsize=8, label_type="center")
            ticks[left + (len(methods) - 1) / 2] = inputs.replace(", ", ",\n")
            left += max(len(methods) + 0.8, 2.6)
        axes.axhline(table["chance"].iloc[0], color="black", ls=":", label="Training mean")
        axes.set_xticks(list(ticks), list(ticks.values()), fontsize=9)
        axes.set_title(task)
    panels[0].set_ylabel("Mean squared error")
    panels[0].margins(y=0.08)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def draw_mixing(traces: pd.DataFrame, title: str) -> Figure:
    """``traces`` is from `mixing.trace_proposals`."""
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    figure.suptitle(f"{title}: one chain for each proposal (dots mark the end of tuning)")
    energy, *panels = figure.subplots(2, 2).ravel()
    # The median leaves out compiling, which the first sweep of each kind pays for.
    cost = traces.groupby(["proposal", "tuning"])["cpu_seconds"].transform("median")
    unit = cost[(traces["proposal"] == "leapfrog") & ~traces["tuning"]].iloc[0]
    for proposal, trace in traces.groupby("proposal"):
        end = [int(trace["tuning"].sum()) - 1]
        style = {"color": _PROPOSALS[proposal], "lw": 1.2, "marker": "o", "markevery": end}
        energy.plot(trace["sweep"], trace["energy"], label=proposal, **style)
        for axes, column in zip(panels, _ERRORS, strict=True):
            axes.plot(cost[trace.index].cumsum() / unit, trace[column], **style)
    energy.set(title="Energy", xlabel="Sweep", ylabel="Minus the joint log density")
    energy.legend()
    for axes, name in zip(panels, _ERRORS.values(), strict=True):
        axes.set(title=name, xlabel="CPU time, in leapfrog sweeps", ylabel="Hold-out MSE")
    return figure
