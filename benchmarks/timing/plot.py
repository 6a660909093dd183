"""The plot of held-out error against time."""

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from benchmarks.jobs import ROOT, Result
from benchmarks.tasks import TASKS
from benchmarks.timing.report import CHAINS, TOOL_NAMES

IMAGE = ROOT / "docs" / "images" / "error_against_time.png"
_COLOURS = {"ours": "#D55E00", "smurff": "#0072B2", "myfm": "#009E73", "nuts": "#666666"}


def plot_error_against_time(results: dict[str, Result]) -> None:
    """Draw one panel per comparison: the error of the running mean of each tool's kept draws."""
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    panels = figure.subplots(1, len(CHAINS))
    for axes, (comparison, (task, rank, tools)) in zip(panels, CHAINS.items(), strict=True):
        jobs = ((tool, f"{comparison}_{tool}{turn}") for tool in tools for turn in ("", "#0"))
        curves = {tool: results[job] for tool, job in jobs if job in results}
        for tool, curve in curves.items():
            axes.plot(
                curve["elapsed"], curve["errors"], color=_COLOURS[tool], label=TOOL_NAMES[tool]
            )
        axes.set(title=f"{task}, rank {rank}", xlabel="Seconds since the fit began", xscale="log")
        axes.set_ylabel(f"Held-out {TASKS[task].metric}")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        axes.grid(alpha=0.25, which="both")
        if curves:
            # The first few draws are far worse, and would flatten the part that differs.
            best = min(curve["score"] for curve in curves.values())
            axes.set_ylim(best - 0.003, best + 0.04)
            axes.legend(frameon=False)
    IMAGE.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(IMAGE, dpi=110)
