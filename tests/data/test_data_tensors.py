import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_cmf import Relation

ENDS = ("line", "drug", "dose")
CUBE = xr.DataArray(
    np.arange(12.0).reshape(2, 3, 2), {"line": ["b", "a"], "drug": list("xyz"), "dose": [1, 8]}
)
GAPPY = CUBE.where(CUBE != 5)
LONG = GAPPY.to_dataframe("y").reset_index()
PAIRS = pd.DataFrame(
    {"drug_from": list("xyz"), "drug_to": list("yxx"), "line": "a", "y": [1, 1, 2]}
)


def listing(relation):
    return sorted(relation.cells.assign(value=relation.values).itertuples(index=False, name=None))


@pytest.mark.parametrize("data", [GAPPY, GAPPY.transpose("dose", "line", "drug"), LONG[::-1]])
def test_every_form_gives_the_same_cells(data):
    relation = Relation.from_tensor("y", data, ENDS)
    assert listing(relation) == sorted(LONG.dropna().itertuples(index=False, name=None))
    assert (relation.entities, relation.shape) == (ENDS, (2, 3, 2))


def test_a_mask_is_a_gap():
    masked = Relation.from_tensor("y", np.ma.masked_equal(CUBE.values, 5), ENDS)
    assert listing(masked) == listing(Relation.from_tensor("y", GAPPY.values, ENDS))
    assert len(masked.values) == 11


def test_absent_cells_may_be_zeros_and_gaps_stay_gaps():
    relation = Relation.from_tensor("y", LONG[LONG["y"] != 0], ENDS, absent="zero")
    assert listing(relation) == listing(Relation.from_tensor("y", GAPPY, ENDS))


@pytest.mark.parametrize("exposure", [CUBE.T + 1, CUBE.values + 1, (CUBE + 1).to_series()[::-1]])
def test_amounts_follow_their_cells(exposure):
    relation = Relation.from_tensor("y", GAPPY, ENDS, "poisson", exposure=exposure)
    np.testing.assert_array_equal(relation.exposure, relation.values + 1)


def test_an_unordered_pair_counts_once():
    relation = Relation.from_tensor("y", PAIRS, ("drug", "drug", "line"), directed=False)
    assert listing(relation) == [("x", "y", "a", 1), ("z", "x", "a", 2)]
    filled = Relation.from_tensor(
        "y", PAIRS, ("drug", "drug", "line"), directed=False, absent="zero"
    )
    assert listing(filled) == [("x", "y", "a", 1), ("y", "z", "a", 0), ("z", "x", "a", 2)]


@pytest.mark.parametrize(
    ("data", "entities", "options", "message"),
    [
        (pd.concat([LONG, LONG[:1]]), ENDS, {}, r"duplicate cell.*\('b', 'x', 1\).*groupby"),
        (LONG.assign(drug=LONG["drug"].mask(LONG.index == 3)), ENDS, {}, "'drug'.*missing"),
        (LONG.rename(columns={"dose": "doses"}), ENDS, {}, "Did you mean 'doses'"),
        (LONG, ENDS, {"columns": ENDS}, "3 different label columns and then the value's"),
        (CUBE, ENDS[:2], {}, r"2 axes.*\(2, 3, 2\)"),
        (CUBE.rename(line="cell"), ("drug", "line", "dose"), {}, "do not match the ends"),
        (CUBE, "line", {}, "two or more types"),
        (CUBE, ("a", "a", "a"), {}, "one may occur twice"),
        (PAIRS, ("drug", "drug", "line"), {}, "directed=True"),
        (
            PAIRS.assign(y=[1, 3, 2]),
            ("drug", "drug", "line"),
            {"directed": False},
            "Make them equal",
        ),
        (CUBE, ENDS, {"intercepts": "doses"}, "name the ends"),
    ],
)
def test_bad_tensors(data, entities, options, message):
    with pytest.raises(ValueError, match=f"relation 'y'.*{message}"):
        Relation.from_tensor("y", data, entities, **options)
