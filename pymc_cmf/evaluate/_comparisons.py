"""Cross-validate one model, or compare several on the same folds."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmf.data.relation import Relation
from pymc_cmf.evaluate._estimates import Estimate, gain, goodness, score_table
from pymc_cmf.evaluate._scoring import Scoring
from pymc_cmf.evaluate._trials import Experiment, Model
from pymc_cmf.inference.folds import Fold
from pymc_cmf.inference.withholding import feature_tables
from pymc_cmf.model.specification import check_names, whole_number

_UNCLEAR = "no clear difference"


def cross_validate(
    relations: Iterable[Relation],
    rank: int | None = None,
    folds: Fold | Iterable[Fold] = (),
    *,
    features: Mapping[str, Any] | None = None,
    prob: float = 0.9,
    n: int = 10,
    relevant: float | None = None,
    catalogue: bool | None = None,
    entity_means: bool = False,
    executor: Any = None,
    random_seed: int | np.random.Generator | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit a model on each fold, and score it on the test cells of them all.

    Entities that a fold holds out are removed from every relation and feature table. After the
    fit they are folded in with their features, their side cells and their revealed cells.

    Parameters
    ----------
    relations, rank, features
        As in `fit`: all the data, with the whole relation that the folds divide. Without a
        rank, each fit chooses its own from its training cells.
    folds : Fold or list of Fold
        From `split` or `kfold`.
    prob, n, relevant, catalogue, entity_means
        As in `score`.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the fits, one task for each.
    random_seed : int or Generator, optional
        It fixes the result on these folds, whatever the executor.
    **options
        For `fit`, such as ``draws`` or ``method``. ``progressbar`` counts fits, and ``check``
        gives one `ConvergenceWarning` for all that fail.

    Returns
    -------
    DataFrame
        As from `score`.
    """
    experiment = Experiment(relations, folds, features, options)
    name = "at the rank that it chose" if rank is None else f"at rank {rank}"
    model = Model(name, experiment.relations, rank, experiment.features)
    scoring = Scoring(prob, n, relevant, catalogue, entity_means=bool(entity_means))
    (scores,) = experiment.run([model], scoring, executor, random_seed)
    return score_table(scores, scoring.entity_means)


def compare_side_data(
    relations: Iterable[Relation],
    rank: int | None = None,
    folds: Fold | Iterable[Fold] = (),
    *,
    features: Mapping[str, Any] | None = None,
    n: int = 10,
    relevant: float | None = None,
    catalogue: bool | None = None,
    executor: Any = None,
    random_seed: int | np.random.Generator | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Measure what each side relation and feature table adds to the relation of the folds.

    The model with all the data is compared with the model without each table in turn, and,
    if there are several, without any ("all side data").

    Parameters
    ----------
    relations, rank, folds, features, n, relevant, catalogue, executor, random_seed, **options
        As in `cross_validate`.

    Returns
    -------
    DataFrame
        Indexed by (metric, side). The scores ``with_side``, ``without_side`` and ``baseline``;
        the ``gain``, which is positive when the table helps; its paired standard error
        ``gain_se``; its 99% interval, ``lower`` to ``upper``; and the ``verdict`` of that
        interval: "helps", "hurts" or "no clear difference".
    """
    experiment = Experiment(relations, folds, features, options)
    full = Model("with all the data", experiment.relations, rank, experiment.features)
    reduced = _reduced_models(full, experiment.target)
    models = [full, *(replace(model, name=f"without {side}") for side, model in reduced)]
    scoring = Scoring(0.9, n, relevant, catalogue, intervals=False)
    with_all, *others = experiment.run(models, scoring, executor, random_seed)
    rows = []
    for metric in with_all[0]:
        whole = Estimate.pool(metric, with_all)
        baseline = Estimate.pool(metric, with_all, of="baseline").value
        for (side, _), scores in zip(reduced, others, strict=True):
            without = Estimate.pool(metric, scores)
            row = gain(metric, whole, without)
            verdict = "helps" if row["lower"] > 0 else "hurts" if row["upper"] < 0 else _UNCLEAR
            found = {"with_side": whole.value, "without_side": without.value, "baseline": baseline}
            rows.append({"metric": metric, "side": side, **found, **row, "verdict": verdict})
    return _indexed(rows, "side")


def _reduced_models(full: Model, target: str) -> list[tuple[str, Model]]:
    types = dict.fromkeys(end for each in full.relations for end in (each.rows, each.cols))
    check_names("features", full.features, "entity type", types)
    reduced = [
        (side.name, replace(full, relations=[each for each in full.relations if each is not side]))
        for side in full.relations
        if side.name != target
    ]
    for entity, given in full.features.items():
        tables = feature_tables(given)
        for number in range(len(tables)):
            rest = tables[:number] + tables[number + 1 :]
            name = f"{entity} features {number + 1}" if rest else f"{entity} features"
            reduced.append((name, replace(full, features={**full.features, entity: rest or None})))
    if not reduced:
        raise ValueError(
            f"There is no side data beside relation {target!r}. Add relations or features=, or "
            "use cross_validate."
        )
    if len(reduced) > 1:
        alone = [each for each in full.relations if each.name == target]
        reduced.append(("all side data", replace(full, relations=alone, features={})))
    return reduced


def compare_ranks(
    relations: Iterable[Relation],
    ranks: Iterable[int],
    folds: Fold | Iterable[Fold],
    *,
    features: Mapping[str, Any] | None = None,
    n: int = 10,
    relevant: float | None = None,
    catalogue: bool | None = None,
    executor: Any = None,
    random_seed: int | np.random.Generator | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Score several ranks on the same folds, and compare each with the best.

    Parameters
    ----------
    ranks : list of int
    relations, folds, features, n, relevant, catalogue, executor, random_seed, **options
        As in `cross_validate`.

    Returns
    -------
    DataFrame
        Indexed by (metric, rank). ``score``, ``se`` and ``baseline``; the ``gain`` over the
        best rank, which is never positive; its paired standard error ``gain_se``; its 99%
        interval, ``lower`` to ``upper``; and the ``verdict``: "best", "worse" or
        "no clear difference".
    """
    listed = ranks if isinstance(ranks, Iterable) else [ranks]
    ordered = sorted({whole_number("each rank", rank, 1) for rank in listed})
    if len(ordered) < 2:
        raise ValueError(f"ranks must list two or more, such as [4, 8, 16], not {ranks!r}.")
    experiment = Experiment(relations, folds, features, options)
    models = [Model(f"at rank {k}", experiment.relations, k, experiment.features) for k in ordered]
    scoring = Scoring(0.9, n, relevant, catalogue, intervals=False)
    scores, rows = experiment.run(models, scoring, executor, random_seed), []
    for metric in scores[0][0]:
        estimates = [Estimate.pool(metric, each) for each in scores]
        values = np.array([goodness(metric) * each.value for each in estimates])
        best = estimates[np.where(np.isnan(values), -np.inf, values).argmax()]
        baseline = Estimate.pool(metric, scores[0], of="baseline").value
        for rank, estimate in zip(ordered, estimates, strict=True):
            row = gain(metric, estimate, best)
            verdict = "worse" if row["upper"] < 0 else _UNCLEAR
            if estimate is best and not np.isnan(best.value):
                row, verdict = dict.fromkeys(row, 0.0), "best"
            found = {"score": estimate.value, "se": estimate.se, "baseline": baseline}
            rows.append({"metric": metric, "rank": rank, **found, **row, "verdict": verdict})
    return _indexed(rows, "rank")


def _indexed(rows: list[dict[str, Any]], level: str) -> pd.DataFrame:
    """Levels keep their order of appearance, so that ``.loc`` finds the index sorted."""
    table = pd.DataFrame(rows)
    codes, levels = zip(*(pd.factorize(table.pop(key)) for key in ("metric", level)), strict=True)
    return table.set_axis(pd.MultiIndex(levels, codes, names=["metric", level]))
