"""Features from a matrix of similarities."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from pymc_cmf.data.label_types import unique_labels
from pymc_cmf.data.labels import _meaning, locate
from pymc_cmf.data.messages import examples, show, warn
from pymc_cmf.data.readers.frames import _to_pandas, is_frame
from pymc_cmf.data.readers.layout import is_numbered
from pymc_cmf.data.readers.values import as_numbers, parse_number
from pymc_cmf.features.bases import Basis, BasisSource

# The rest of a larger matrix is nearly a multiple of the identity, which the rows' prior has.
_MOST_EIGENVECTORS = 1000
# Faults below the first share are rounding, and those above the second are past repair.
_ROUNDING, _REPAIRABLE = 1e-6, 0.3


class Similarity(BasisSource):
    """Features for a matrix of similarities: similar entities get similar rows.

    Give it in ``features=``, alone or in a list with tables and other such features. The matrix,
    centred and times a learned variance, is added to the prior covariance between the entities.

    Parameters
    ----------
    matrix : DataFrame of shape (entity, entity)
        A kernel, a kinship or a phylogenetic covariance, with labels down the side and along the
        top, in any order. Those along the top may be text where the others are numbers, as
        ``read_csv`` gives them. A matrix that is a little asymmetric, or not quite positive
        semi-definite, is repaired with a warning. Distances are refused.

        In `Fit.fold_in` it holds the newcomers' rows, with a column for every trained entity. If
        it has their own columns too, their similarity to themselves is read there, and otherwise
        it is the trained average.

    Notes
    -----
    The features are its leading eigenvectors, at most 1,000, times the roots of their eigenvalues.
    Finding them takes time that is cubic in the entities.
    """

    _kind = "Similarity"

    def __init__(self, matrix: Any) -> None:
        if not is_frame(matrix):
            raise ValueError(
                f"Similarity: expected a DataFrame, got {type(matrix).__name__}. Label an array "
                "with pandas.DataFrame(matrix, index=labels, columns=labels)."
            )
        frame = _to_pandas(matrix)
        if is_numbered(frame) and frame.shape[1] > 1 and _holds_ids(frame.iloc[:, 0]):
            frame = frame.set_index(frame.columns[0])
        rows = unique_labels(frame.index, "Similarity, rows")
        columns = unique_labels(frame.columns, "Similarity, columns")

        def where(at: int) -> str:
            row, column = divmod(at, len(columns))
            return f"row {show(rows[row])}, column {show(columns[column])}"

        values = as_numbers(frame.to_numpy().ravel(), "Similarity", where)
        self._frame = pd.DataFrame(values.reshape(frame.shape), rows, columns)

    def __repr__(self) -> str:
        return "<Similarity of {:,} entities to {:,}>".format(*self._frame.shape)

    def _keeping(self, kept: np.ndarray) -> Similarity:
        dropped = _columns_of(self._frame, self._frame.index[~kept])
        return self._with(self._frame.loc[kept, ~np.isin(range(self._frame.shape[1]), dropped)])

    def _learn(self, context: str, unplaced: pd.Index) -> SimilarityBasis:
        context, frame = f"{context}, Similarity", self._frame
        frame = frame.iloc[np.argsort(frame.index.astype(str), kind="stable")]
        labels, cure = frame.index, "Give a square matrix, with the same labels on both sides."
        matrix = _against(context, frame, labels, cure)
        if (extra := frame.notna().any().sum() - len(labels)) > 0:
            stray = frame.columns.delete(_columns_of(frame, labels))
            raise ValueError(f"{context}: {extra} column(s) have no row: {examples(stray)}. {cure}")
        matrix = _symmetric(context, matrix, labels)
        means = matrix.mean(axis=0)
        noise = _negative_part(context, matrix)
        values, vectors = linalg.eigh(matrix - means - means[:, None] + means.mean())
        kept = np.flatnonzero(values > max(noise, _ROUNDING * values[-1]))[::-1]
        kept = kept[:_MOST_EIGENVECTORS] if len(kept) else np.array([-1])
        values, vectors = values[kept], vectors[:, kept]
        # A sign is arbitrary, and must not differ between the machines that share a checkpoint.
        vectors *= np.sign(np.sqrt(np.arange(len(labels))) @ vectors + 1e-300)
        variance, diagonal = values.sum() / len(labels), matrix.diagonal().mean()
        lost = max((diagonal - means.mean()) / variance - 1, 0)
        projection = vectors / np.sqrt(values * variance)
        return SimilarityBasis(unplaced, labels, projection, means, diagonal, variance, lost)


@dataclass(frozen=True, eq=False)
class SimilarityBasis(Basis):
    """Kernel principal components, which extend to new entities by Nyström's formula."""

    labels: pd.Index
    projection: np.ndarray  # (label, component), from centred similarities to features
    means: np.ndarray  # (label,)
    diagonal: float  # the average similarity of an entity to itself
    variance: float  # the average centred one, within the kept components
    lost: float  # the average leftover of trained entities, which the rows' own prior took up

    kind, name = "Similarity", "similarity"

    @property
    def groups(self) -> list[tuple[str, int]]:
        return [(self.name, self.projection.shape[1])]

    def reads(self, source: BasisSource) -> bool:
        return bool((_columns_of(source._frame, self.labels) >= 0).all())

    def evaluate(
        self, context: str, source: Similarity
    ) -> tuple[list[sparse.csr_array], np.ndarray]:
        frame, cure = source._frame, "Give the new entities' rows, against every trained one."
        # A product's rounding depends on the order of its rows, and a checkpoint would notice.
        frame = frame.iloc[order := np.argsort(frame.index.astype(str), kind="stable")]
        matrix = _against(f"{context}, Similarity", frame, self.labels, cure)
        if len(frame) == len(self.labels) and (at := locate(self.labels, frame.index)).min() >= 0:
            matrix = (matrix + matrix[np.argsort(at)].T[at]) / 2  # the training matrix, repaired
        at, means = _columns_of(frame, frame.index), matrix.mean(axis=1)
        own = np.where(at < 0, np.nan, frame.to_numpy()[np.arange(len(frame)), at])
        own = np.where(np.isfinite(own), own, self.diagonal) - 2 * means + self.means.mean()
        values = (matrix - self.means - means[:, None] + self.means.mean()) @ self.projection
        leftover = own / self.variance - np.square(values).sum(axis=1) - self.lost
        if (leftover < -1 - self.lost).any() and (locate(self.labels, frame.index) < 0).all():
            warn(
                f"{context}, Similarity: the row of {show(frame.index[leftover.argmin()])} does "
                "not fit the trained matrix, so its predictions may be far off. Compute it in the "
                "same way and on the same scale, and include its own column."
            )
        back = np.argsort(order)
        return [sparse.csr_array(values[back])], np.maximum(leftover[back], 0)[:, None]


def _holds_ids(column: pd.Series) -> bool:
    """Whether a first column holds the ids: it has a word for a name, and is not of floats."""
    name = column.name
    named = isinstance(name, str) and (not name.strip() or parse_number(name) is None)
    return named and column.dtype.kind != "f"


def _columns_of(frame: pd.DataFrame, labels: pd.Index) -> np.ndarray:
    """The position of each label among the columns, which may spell it as text, or -1."""
    found = locate(frame.columns, labels)
    if (found < 0).any() and frame.columns.dtype != labels.dtype:
        spelled = {_meaning(name): at for at, name in enumerate(frame.columns)}
        found[found < 0] = [spelled.get(_meaning(label), -1) for label in labels[found < 0]]
    return found


def _against(context: str, frame: pd.DataFrame, labels: pd.Index, cure: str) -> np.ndarray:
    """Return each row's similarities to these labels, as (row, label), and refuse any gap."""
    if ((at := _columns_of(frame, labels)) < 0).any():
        raise ValueError(
            f"{context}: there is no column for {(at < 0).sum()} label(s): "
            f"{examples(labels[at < 0])}. Its columns are {examples(frame.columns)}. {cure}"
        )
    matrix = frame.to_numpy()[:, at]
    if len(gaps := np.argwhere(~np.isfinite(matrix))):
        row, column = gaps[0]
        raise ValueError(
            f"{context}: it is {matrix[row, column]} between {show(frame.index[row])} and "
            f"{show(labels[column])}. Fill in every pair, in both triangles."
        )
    return matrix


def _symmetric(context: str, matrix: np.ndarray, labels: pd.Index) -> np.ndarray:
    diagonal, gaps = matrix.diagonal(), np.abs(matrix - matrix.T)
    if np.ptp(matrix) <= _ROUNDING * np.abs(matrix).max():
        raise ValueError(f"{context}: all its entries are equal, so it says nothing. Leave it out.")
    if diagonal.mean() <= matrix.mean():
        raise ValueError(
            f"{context}: its diagonal is smaller than the rest, as in a matrix of distances. Turn "
            "distances d into similarities, for example with np.exp(-d / np.median(d)). If these "
            "are similarities without a diagonal, fill it in."
        )
    if gaps.max() > _ROUNDING * np.abs(matrix).max():
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        fault = (
            f"{context}: it is not symmetric: {matrix[i, j]:.4g} from {show(labels[i])} to "
            f"{show(labels[j])}, but {matrix[j, i]:.4g} back."
        )
        if np.linalg.norm(gaps) / 2 > _REPAIRABLE * np.linalg.norm(matrix - np.diag(diagonal)):
            raise ValueError(f"{fault} Check its labels, and fill in both triangles alike.")
        warn(f"{fault} It is averaged with its transpose.")
    return (matrix + matrix.T) / 2


def _negative_part(context: str, matrix: np.ndarray) -> float:
    """The size of the most negative eigenvalue. Positive ones of that size are noise too."""
    values = linalg.eigvalsh(matrix)
    if values[0] < -_ROUNDING * values[-1]:
        share = -values[values < 0].sum() / np.abs(values).sum()
        fault = (
            f"{context}: it is not positive semi-definite: its eigenvalues run from "
            f"{values[0]:.3g} to {values[-1]:.3g}."
        )
        if share > _REPAIRABLE:
            raise ValueError(
                f"{fault} That is too far to repair. Give a kernel, or give this matrix as a table "
                "of features or as a Relation."
            )
        warn(f"{fault} It is repaired by dropping the negative ones, and any as small.")
    return max(-float(values[0]), 0.0)
