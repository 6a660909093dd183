"""What every part of `Fit` works from."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import as_labels
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.queries import positions_of


class FitBase:
    """The draws, and the labels that they belong to."""

    idata: Any
    _posterior: Posterior

    def labels(self, entity: str) -> pd.Index:
        """The known labels of an entity type: the trained ones, then those folded in."""
        self._posterior.schema.entity_parts(entity)
        return self._posterior.labels[entity].rename(entity)

    def _positions(self, context: str, entity: str, labels: Any, hint: str = "") -> np.ndarray:
        """Of one label or of several, in order."""
        known = self.labels(entity)
        listed = as_labels(labels if pd.api.types.is_list_like(labels) else [labels], context)
        cure = f"Fold them in first, with fold_in().{hint}"
        return positions_of(context, entity, known, listed, cure)

    def _sample_coords(self) -> dict[str, Any]:
        dataset = self.idata["posterior"]
        return {dim: dataset[dim].values for dim in ("chain", "draw")}


def check_prob(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, such as 0.9, not {prob!r}.")


def labelled(labels: dict[str, pd.Index], columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """A long table. A label column that is named like another column gets the suffix ``_id``."""
    named = {f"{key}_id" if key in columns else key: each for key, each in labels.items()}
    return pd.DataFrame(named | columns)
