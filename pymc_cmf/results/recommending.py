"""The methods of `Fit` that predict whole rows: ranking and completion."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.labels import locate
from pymc_cmf.posterior.grid import Grid
from pymc_cmf.posterior.imputation import complete
from pymc_cmf.posterior.ranking import best_partners
from pymc_cmf.results.base import FitBase, labelled
from pymc_cmf.runs.capacity import available_memory
from pymc_cmf.schema.likelihood import Likelihood
from pymc_cmf.schema.specification import whole_number


class Recommending(FitBase):
    """`top_n` and `impute`."""

    def top_n(
        self,
        name: str,
        labels: Any,
        n: int = 10,
        *,
        entity: str | None = None,
        exclude_seen: bool = True,
        candidates: Any = None,
        quantile: float | None = None,
        offsets: Any = None,
        trials: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """The partners with the highest predictions, for each of some entities.

        The result is what sorting `predict` over all candidates would give. Ties go to the
        partner that comes first in `labels`. An entity is never its own partner.

        Parameters
        ----------
        name : str
            The relation.
        labels : label or sequence of labels
            Trained or folded-in entities. One that is repeated is answered once.
        n : int
            The most partners for each. A list that runs out of candidates is shorter.
        entity : str, optional
            The type of ``labels``: by default the relation's rows. In a directed relation,
            ``"<entity>_to"`` ranks the senders to each label.
        exclude_seen : bool
            Leave out the cells that were given in training or in a fold-in. With
            ``absent="zero"``, only those that are not zero.
        candidates : sequence of labels, optional
            The partners to choose from. By default, every known entity of their type.
        quantile : float, optional
            Rank by this posterior quantile of the expected value instead of by its mean: a low
            one for safe choices, a high one to explore.
        offsets, trials, exposure : float, Series or DataFrame, optional
            Needed if the relation was fitted with them: one number, a Series by row or column
            label, or a wide table like the relation's.

        Returns
        -------
        DataFrame
            The relation's two label columns, ``rank`` from 1, ``mean`` as in `predict`, and
            ``quantile`` if one was asked for. It follows the order of ``labels``.
        """
        likelihood = self._posterior.schema.likelihood(name)
        n, side = whole_number("n", n, 1), _side_of(likelihood, entity)
        if quantile is not None:
            if not (isinstance(quantile, Real) and 0 < quantile < 1):
                raise ValueError(f"quantile must lie between 0 and 1, not {quantile!r}.")
            if self._posterior.is_point:
                raise ValueError("A MAP fit has no quantiles. Leave quantile= out, or use MCMC.")
        own_type, other_type = likelihood.entities[side], likelihood.entities[1 - side]
        hint = ""
        if own_type != other_type:
            hint = f" If they are {other_type!r}, pass entity={other_type!r}."
        own = pd.unique(self._positions(f"relation {name!r}, labels", own_type, labels, hint))
        partners = np.arange(len(self.labels(other_type)))
        if candidates is not None:
            context = f"relation {name!r}, candidates"
            partners = np.unique(self._positions(context, other_type, candidates))
        grid = Grid(self._posterior, likelihood, side, own, partners)
        amounts = {"offsets": offsets, "trials": trials, "exposure": exposure}
        *ends, ranks, means, scores = best_partners(grid, n, exclude_seen, quantile, amounts)
        found = {
            column: self.labels(likelihood.entities[end])[ends[end != side]]
            for end, column in enumerate(likelihood.relation.label_columns)
        }
        extra: dict[str, np.ndarray] = {} if quantile is None else {"quantile": scores}
        return labelled(found, {"rank": ranks, "mean": means, **extra})

    def impute(
        self,
        name: str,
        *,
        rows: Any = None,
        cols: Any = None,
        offsets: Any = None,
        trials: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """A relation's wide table, with each missing cell set to the ``mean`` of `predict`.

        Observed cells keep their values. The cell of an entity with itself stays NaN.

        Parameters
        ----------
        name : str
            The relation.
        rows, cols : sequence of labels, optional
            Any known entities. By default the relation's own, in the order in which it was given
            them, and then the folded-in ones.
        offsets, trials, exposure
            As in `top_n`. Only the missing cells need them.

        Returns
        -------
        DataFrame of shape (rows, cols)
        """
        likelihood = self._posterior.schema.likelihood(name)
        listed, ends = likelihood.relation._listed, []
        sides = ("rows", rows, listed.row_labels), ("cols", cols, listed.col_labels)
        for entity, (keyword, chosen, own) in zip(likelihood.entities, sides, strict=True):
            known, trained = self.labels(entity), self._posterior.schema.labels[entity]
            if chosen is None:
                ends.append(np.append(locate(known, own), np.arange(len(trained), len(known))))
            else:
                context = f"relation {name!r}, {keyword}"
                ends.append(pd.unique(self._positions(context, entity, chosen)))
        grid = Grid(self._posterior, likelihood, 0, ends[0], ends[1])
        size, room = 8 * len(ends[0]) * len(ends[1]), available_memory()
        if size > room / 2:
            raise ValueError(
                f"relation {name!r}: a table of {len(ends[0]):,} x {len(ends[1]):,} cells needs "
                f"{size / 1e9:,.1f} GB, over half of the {room / 1e9:,.1f} GB free. Take a part "
                "at a time with rows= or cols=, or use predict() or top_n()."
            )
        table = complete(grid, {"offsets": offsets, "trials": trials, "exposure": exposure})
        index, columns = (
            self.labels(likelihood.entities[end])[ends[end]].rename(column).infer_objects()
            for end, column in enumerate(likelihood.relation.label_columns)
        )
        return pd.DataFrame(table, index, columns, copy=False)


def _side_of(likelihood: Likelihood, entity: str | None) -> int:
    columns = likelihood.relation.label_columns
    if entity is None or entity in (columns[0], likelihood.entities[0]):
        return 0
    if entity != columns[1]:
        raise ValueError(
            f"relation {likelihood.name!r} has no end {entity!r}. Pass entity={columns[0]!r} or "
            f"entity={columns[1]!r}."
        )
    return 1
