"""Held-out evaluation: splits, scores, and comparisons of side data and of ranks."""

from pymc_cmf.evaluate._comparisons import compare_ranks, compare_side_data, cross_validate
from pymc_cmf.evaluate._placebo import placebo
from pymc_cmf.evaluate._plots import plot_comparison, plot_scores
from pymc_cmf.evaluate._scoring import score
from pymc_cmf.inference.folds import Fold, kfold, split

__all__ = [
    "Fold",
    "compare_ranks",
    "compare_side_data",
    "cross_validate",
    "kfold",
    "placebo",
    "plot_comparison",
    "plot_scores",
    "score",
    "split",
]
