"""All that a fit is, as one immutable record. The methods of `Fit` are functions of it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import as_labels, positions_of
from pymc_cmf.interpret.interpretation import Arrangement, Interpretation
from pymc_cmf.model.schema import Schema
from pymc_cmf.posterior.draws import Posterior
from pymc_cmf.posterior.idata import read_posterior
from pymc_cmf.posterior.runs import Convergence, Run, Selection


@dataclass(frozen=True, eq=False)
class FitRecord:
    posterior: Posterior  # its draws share their memory with idata's
    idata: Any
    prefix: str = ""  # of the variables' names in idata, in a named PyMC model
    run: Run | None = None
    convergence: Convergence | None = None
    rotating: tuple[str, ...] = ()  # the user's variables that rotate with the factors
    own_terms: tuple[str, ...] = ()  # the names of the user's terms in the model
    own_priors: dict[str, str] = field(default_factory=dict)  # see `require_known_prior`
    arrangement: Arrangement | None = None  # of the dimensions, to match another fit's
    selection: Selection | None = None
    # Shared with the records that `replace` derives from this one, and not pickled.
    _cache: dict[Any, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, schema: Schema, idata: Any, prefix: str = "", **details: Any) -> FitRecord:
        is_point = details.get("convergence") is not None
        return cls(read_posterior(schema, idata, prefix, is_point), idata, prefix, **details)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cache": {}}

    @property
    def schema(self) -> Schema:
        return self.posterior.schema

    @property
    def interpretation(self) -> Interpretation:
        """The aligned factors, worked out once for the same trained draws."""
        return self.cached(
            "interpretation",
            lambda: Interpretation(
                self.posterior, self.arrangement, own_signs=bool(self.own_terms)
            ),
        )

    def cached(self, key: Hashable, make: Callable[[], Any], *sources: Any) -> Any:
        """Something that is worked out once for the same trained draws and ``sources``."""
        sources = self.posterior.draws, *sources
        known = self._cache.get(key)
        if known is None or list(map(id, known[0])) != list(map(id, sources)):
            known = self._cache[key] = sources, make()
        return known[1]

    def arranged(self, arrangement: Arrangement | None) -> FitRecord:
        """The same fit with its dimensions named, ordered and signed in another way."""
        if arrangement is None and self.arrangement is None:
            return self
        return replace(self, arrangement=arrangement, _cache={})

    @property
    def sample_coords(self) -> dict[str, Any]:
        return {dim: self.idata["posterior"][dim].values for dim in ("chain", "draw")}

    def labels(self, entity: str) -> pd.Index:
        self.schema.entity_parts(entity)
        return self.posterior.labels[entity].rename(entity)

    def positions(self, context: str, entity: str, labels: Any, hint: str = "") -> np.ndarray:
        """The positions of one label or of several, in order."""
        known = self.labels(entity)
        listed = as_labels(labels if pd.api.types.is_list_like(labels) else [labels], context)
        cure = f"Fold them in first, with fold_in().{hint}"
        return positions_of(context, entity, known, listed, cure)


def require_known_prior(own_priors: Mapping[str, str], entity: str) -> None:
    """Refuse new entities of a type whose prior rests on a term of the user's own model."""
    if entity in own_priors:
        raise ValueError(
            f"Your model's {own_priors[entity]!r} bears on every {entity!r}, and does not say what "
            "it is for a new one. Add the new ones to the model's coords, and sample again. If it "
            "is the likelihood of an outcome, write it as an observed variable, with pm.Censored "
            "or pm.CustomDist: fold-in then works."
        )


def check_prob(prob: float) -> None:
    if not (isinstance(prob, Real) and 0 < float(prob) < 1):
        raise ValueError(f"prob must lie between 0 and 1, such as 0.9, not {prob!r}.")


def labelled(labels: dict[str, pd.Index], columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """A long table. A label column that is named like another column gets the suffix ``_id``."""
    named = {f"{key}_id" if key in columns else key: each for key, each in labels.items()}
    # Plain arrays, left unconsolidated, make a short table several times faster.
    numeric = {
        k: np.array(each) for k, each in (named | columns).items() if each.dtype.kind in "if"
    }
    return pd.DataFrame(named | columns | numeric, copy=False)
