"""Figure 2: the test error of CMF, H-CMF and HB-CMF, with and without the words."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from paper.model import co_occurs, model_options, response
from paper.split import Split
from pymc_cmf import Fit, Relation, fit
from pymc_cmf.families import Normal

VOXELS, BOTH = "Voxels", "Words + voxels"
UNIT_NOISE, LEARNED_NOISE = "Normal words, unit noise", "Normal words, learned noise"
DRAWS = 20  # the paper's S


def compare(
    split: Split, rank: int, sweeps: int, map_iterations: int, seed: int, learn_noise: bool = False
) -> Iterator[pd.DataFrame]:
    """For one fit after another, the squared error of each test cell."""
    common = model_options(rank) | {"random_seed": seed, "progressbar": False, "check": False}
    point = common | {"method": "joint_map", "chains": 1, "max_iterations": map_iterations}
    draws = min(DRAWS, sweeps // 2)
    thin = sweeps // 2 // draws
    chain = common | {"chains": 1, "draws": draws, "thin": thin, "tune": sweeps - draws * thin}
    voxels = response(split.voxels, learn_noise)
    for inputs, relations in ((VOXELS, [voxels]), (BOTH, [co_occurs(split.words), voxels])):
        hcmf, errors = _run(split, inputs, "H-CMF", relations, point)
        yield errors
        yield _run(split, inputs, "CMF", relations, point | {"prior": hcmf.fixed_priors()})[1]
        yield _run(split, inputs, "HB-CMF", relations, chain)[1]
    for inputs, family in ((UNIT_NOISE, Normal(sigma=1.0)), (LEARNED_NOISE, Normal())):
        yield _run(split, inputs, "HB-CMF", [co_occurs(split.words, family), voxels], chain)[1]


def _run(
    split: Split, inputs: str, method: str, relations: list[Relation], options: dict[str, Any]
) -> tuple[Fit, pd.DataFrame]:
    started = time.process_time()
    result = fit(relations, **options)
    seconds = time.process_time() - started
    print(f"{inputs}, {method}: {seconds:.1f} CPU s.", result.convergence or "", flush=True)
    new = Relation("response", split.new_voxels, "stimulus", "voxel")  # it takes the fit's family
    folded = result.fold_in("voxel", [new], proposal="newton", burn_in=20, repeats=5, thin=2)
    errors = [
        _errors(result, split.hold_out_test).assign(task="Hold-out"),
        _errors(folded, split.fold_in_test).assign(task="Fold-in"),
    ]
    return result, pd.concat(errors).assign(inputs=inputs, method=method)


def _errors(result: Fit, test: pd.DataFrame) -> pd.DataFrame:
    held = response(test)
    predicted = result.predict("response", held.cells)
    return predicted[["stimulus", "voxel"]].assign(
        error=(predicted["mean"] - held.values) ** 2, chance=held.values**2
    )


def summarize(errors: pd.DataFrame) -> pd.DataFrame:
    """Each fit's mean squared error, and its paired excess over HB-CMF on words and voxels."""
    cell = ["task", "stimulus", "voxel"]
    reference = errors[(errors["inputs"] == BOTH) & (errors["method"] == "HB-CMF")]
    paired = errors.join(reference.set_index(cell)["error"].rename("reference"), on=cell)
    paired["excess"] = paired["error"] - paired["reference"]
    rows = {
        key: {
            "chance": cells["chance"].mean(),
            "mse": cells["error"].mean(),
            "mse_se": standard_error(cells, "error"),
            "excess": cells["excess"].mean(),
            "excess_se": standard_error(cells, "excess"),
        }
        for key, cells in paired.groupby(["task", "inputs", "method"], sort=False)
    }
    return pd.DataFrame(rows).T.rename_axis(["task", "inputs", "method"]).sort_index()


def standard_error(cells: pd.DataFrame, column: str) -> float:
    """Of the column's mean, clustered by voxel or by stimulus, whichever gives more."""
    centred = cells[column] - cells[column].mean()
    totals = (centred.groupby(cells[entity]).sum() for entity in ("voxel", "stimulus"))
    return float(max(np.sqrt(len(each) * each.var()) for each in totals) / len(cells))
