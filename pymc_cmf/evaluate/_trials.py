"""Fit and score each of several models on each fold, here or on an executor."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from pymc_cmf.data.labels import any_labels
from pymc_cmf.data.messages import suggestion
from pymc_cmf.data.relation import Relation, data_of
from pymc_cmf.data.slopes import rows_with
from pymc_cmf.evaluate._scoring import Scoring, score_terms
from pymc_cmf.fitting import fit
from pymc_cmf.inference.diagnosis import ConvergenceWarning
from pymc_cmf.inference.driver import whole_seed
from pymc_cmf.inference.executors import as_executor, run_each
from pymc_cmf.inference.folds import Fold
from pymc_cmf.inference.rank import first_rank
from pymc_cmf.inference.withholding import divide_features, of_newcomers, without_newcomers
from pymc_cmf.model.specification import as_relations, check_names, specify
from pymc_cmf.result import Fit, record_of
from pymc_cmf.terms.intercepts import level_names

_FIT_OPTIONS = inspect.signature(fit).parameters
# What is measured of each fit: the usual scores, or a function of it and its fold.
Judge = Scoring | Callable[[Fit, Fold], Any]


@dataclass(frozen=True, eq=False)
class Model:
    name: str
    relations: list[Relation]
    rank: int | None
    features: Mapping[str, Any]


def fit_on_fold(model: Model, fold: Fold, seed: int, options: Mapping[str, Any]) -> Fit:
    """The fit to all that the fold allows, with any held-out entities folded in."""
    entity, labels, target = fold.entity, fold.labels, fold._relation.name
    relations, revealed = [], fold.revealed
    for relation in model.relations:
        if relation.name == target:
            relations.append(fold.train)
        elif entity is not None and entity in (data := data_of(relation)).entities:
            relations.append(without_newcomers(data, entity, labels))
            revealed += of_newcomers(data, entity, labels)
        else:
            relations.append(relation)
    # Leaving a relation out may leave an entity type out.
    types = {end for relation in relations for end in data_of(relation).entities}
    features = {key: table for key, table in model.features.items() if key in types}
    if isinstance(prior := options.get("prior"), Mapping):
        keys = types.union(*(level_names(data_of(relation)) for relation in relations))
        options = {**options, "prior": {key: prior[key] for key in prior if key in keys}}
    new_features = None
    if entity in features:
        tables = (data_of(each) for each in model.relations if entity in each.entities)
        known = any_labels(each.listed.labels[each.entities.index(entity)] for each in tables)
        features[entity], new_features = divide_features(entity, features[entity], labels, known)
    quiet: dict[str, Any] = {**options, "progressbar": False, "check": False}
    result = fit(relations, model.rank, features=features, random_seed=seed, **quiet)
    if (run := record_of(result).run) and run.interrupted:
        raise KeyboardInterrupt  # fit() caught it, but a short fit would spoil the comparison
    if entity is None:
        return result
    listed = [table for each in model.relations for table in data_of(each).covariate_tables(entity)]
    covariates = [rows_with(table, entity, labels) for table in listed] or None
    return result.fold_in(
        entity,
        revealed,
        features=new_features,
        labels=labels,
        covariates=covariates,
        random_seed=seed + 1,
    )


def _run_trial(trial: tuple[Model, Fold, int, Mapping[str, Any], Judge]) -> tuple[Any, str]:
    """The scores, and the diagnosis if the fit failed it."""
    model, fold, seed, options, scoring = trial
    result = fit_on_fold(model, fold, seed, options)
    diagnosis = result.diagnose() if options.get("check", True) else None
    failure = "" if diagnosis is None or diagnosis.ok else diagnosis.message
    if not isinstance(scoring, Scoring):
        return scoring(result, fold), failure
    groups = None if fold._groups is None else fold._groups[fold._tested]
    return score_terms(result, fold.test, scoring, groups=groups), failure


class Experiment:
    """The checked arguments that all evaluations share."""

    def __init__(
        self,
        relations: Relation | Iterable[Relation],
        folds: Fold | Iterable[Fold],
        features: Mapping[str, Any] | None,
        options: dict[str, Any],
    ) -> None:
        for name in options.keys() - _FIT_OPTIONS:
            hint = suggestion(name, _FIT_OPTIONS)
            raise TypeError(f"{name!r} is an option of neither this call nor fit().{hint}")
        if options.get("checkpoint") is not None:
            raise ValueError("checkpoint holds one fit, and an evaluation has many. Leave it out.")
        self.relations, self.features = as_relations(relations), features or {}
        listed = list(folds) if isinstance(folds, Iterable) else [folds]
        if not listed or not all(isinstance(fold, Fold) for fold in listed):
            raise ValueError(
                "folds must come from split or kfold, such as kfold(ratings, 5), or "
                "split(ratings, mask) for your own test cells."
            )
        if len({fold._relation.name for fold in listed}) > 1:
            raise ValueError("The folds divide different relations. Evaluate one at a time.")
        self.target = listed[0]._relation.name
        by_name = {relation.name: relation for relation in self.relations}
        check_names("folds", {self.target: None}, "relation", by_name)
        self._folds = [fold._on(by_name[self.target]) for fold in listed]
        self._options = options

    def run(
        self, models: Sequence[Model], scoring: Judge, executor: Any, random_seed: Any
    ) -> list[list[Any]]:
        """The scores by model and fold. The first model has all the data."""
        options, folds = self._options, self._folds
        whole: dict[str, Any] = {key: options.get(key) for key in ("prior", "scales")}
        for rank in dict.fromkeys(model.rank for model in models):
            checked = first_rank(whole["prior"]) if rank is None else rank
            specify(self.relations, checked, features=self.features, **whole)
        if executor is not None:
            executor, options = as_executor(executor), {"cores": 1} | options
        seeds = (
            np.random.default_rng(whole_seed(random_seed)).integers(2**62, size=len(folds)).tolist()
        )
        trials = [
            (model, fold, seed, options, scoring)
            for model in models
            for fold, seed in zip(folds, seeds, strict=True)
        ]
        finished = run_each(executor, _run_trial, trials)
        if options.get("progressbar", True):
            columns = *Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn()
            with Progress(*columns) as progress:
                outcomes = dict(progress.track(finished, len(trials), description="Fits"))
        else:
            outcomes = dict(finished)
        if failed := sorted(number for number, (_, failure) in outcomes.items() if failure):
            model, fold = divmod(failed[0], len(folds))
            warnings.warn(
                f"{len(failed)} of {len(trials)} fits failed their convergence check, so their "
                f"scores may be too poor and the errors too small. The first is fold {fold} "
                f"{models[model].name}: {outcomes[failed[0]][1]}",
                ConvergenceWarning,
                stacklevel=3,
            )
        scores = [outcomes[number][0] for number in range(len(trials))]
        return [scores[start : start + len(folds)] for start in range(0, len(trials), len(folds))]
