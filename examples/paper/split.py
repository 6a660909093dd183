"""One split that serves both of the paper's tasks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from paper.data import Study


@dataclass(frozen=True)
class Split:
    """Wide tables, with NaN in the cells that belong to another table."""

    words: pd.DataFrame
    word_test: pd.DataFrame
    voxels: pd.DataFrame
    hold_out_test: pd.DataFrame
    new_voxels: pd.DataFrame
    fold_in_test: pd.DataFrame


def split(study: Study, rng: np.random.Generator) -> Split:
    """A fifth of the voxels are new, and show two thirds of their cells.

    A tenth of the other voxels' cells, and of the words', are held out. All voxels are
    standardised by the mean and standard deviation of the training cells.
    """
    count = study.voxels.shape[1]
    is_new = rng.permutation(count) < count / 5
    voxels, hold_out_test = _withhold(study.voxels.loc[:, ~is_new], 1 / 10, rng)
    new_voxels, fold_in_test = _withhold(study.voxels.loc[:, is_new], 1 / 3, rng)
    center, spread = np.nanmean(voxels), np.nanstd(voxels)
    tables = voxels, hold_out_test, new_voxels, fold_in_test
    return Split(
        *_withhold(study.words, 1 / 10, rng), *((table - center) / spread for table in tables)
    )


def _withhold(
    table: pd.DataFrame, share: float, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The same share of every column."""
    hidden = rng.random(table.shape).argsort(axis=0) < round(share * len(table))
    return table.mask(hidden), table.where(hidden)
