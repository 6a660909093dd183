"""The two matrices: simulated, built from objects-fmri, or read from the user's files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit


@dataclass(frozen=True)
class Study:
    """``words`` (word, stimulus) is binary and ``voxels`` (stimulus, voxel) is real."""

    title: str
    words: pd.DataFrame
    voxels: pd.DataFrame

    def __post_init__(self) -> None:
        if unmatched := set(self.words.columns) ^ set(self.voxels.index):
            raise ValueError(
                f"The stimuli {sorted(unmatched, key=str)[:5]} are in only one matrix. The columns "
                "of the word matrix must have the same labels as the rows of the voxel matrix."
            )
        if not (self.words.isin([0, 1]) | self.words.isna()).all(axis=None):
            raise ValueError("The word matrix must hold 0 and 1. Turn counts into counts > 0.")


def simulate(words: int, stimuli: int, voxels: int, rank: int, rng: np.random.Generator) -> Study:
    """One dimension is a word's frequency. The others are shared, with variances as 1, 1/2, ...

    They explain half of the voxels' variance, and give the words' logits a variance of 4.
    """
    if rank < 2:
        raise ValueError(f"The simulation needs a rank of 2 or more, not {rank}.")
    share = 1 / np.arange(1, rank)
    meaning = rng.standard_normal((stimuli, rank - 1)) * np.sqrt(share / share.sum())
    frequency = rng.normal(-2, 1, (words, 1))
    logit = frequency + 2 * rng.standard_normal((words, rank - 1)) @ meaning.T
    signal = meaning @ rng.standard_normal((rank - 1, voxels))
    return Study(
        "Simulated data",
        pd.DataFrame((rng.random(logit.shape) < expit(logit)).astype(float)),
        pd.DataFrame(signal + rng.standard_normal(signal.shape)),
    )


def read_objects_fmri(folder: Path) -> Study:
    """Each word2vec or AlexNet component is a "word": 1 for the objects above its median."""
    tables = {name: _read(folder / f"{name}.csv.gz") for name in ("word2vec", "alexnet")}
    side = pd.concat([table.add_prefix(f"{name}_") for name, table in tables.items()], axis=1)
    above = (side > side.median()).astype(float).where(side.notna())
    return Study("objects-fmri", above.T, _read(folder / "betas.csv.gz"))


def read_matrices(words: Path, voxels: Path) -> Study:
    """Two CSV files, each with a header and with row labels in its first column."""
    return Study(f"{words.name} and {voxels.name}", _read(words), _read(voxels))


def _read(path: Path) -> pd.DataFrame:
    # Labels stay text, as they are in a header: "null" and "1" are words too.
    table = pd.read_csv(path, converters={0: str}, keep_default_na=False, na_values="")
    return table.set_index(table.columns[0]).rename_axis(None)
