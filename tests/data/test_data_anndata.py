"""AnnData and MuData, in and out."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from pymc_cmf import Relation, fit

anndata, mudata = pytest.importorskip("anndata"), pytest.importorskip("mudata")
pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(not unique|same name|From 0.4|The inplace keyword)"
)
QUICK = {"draws": 12, "tune": 30, "cores": 1, "check": False, "progressbar": False}


def study():
    """Cells are out of order, the modalities have different ones, and both have a variable "x0"."""
    rng = np.random.default_rng(0)
    cells, scores = [f"c{i}" for i in rng.permutation(30)], rng.normal(size=(30, 2))
    obs = pd.DataFrame({"size": rng.uniform(0.5, 2, 30)}, cells)
    counts = rng.poisson(obs.to_numpy() * np.exp(0.6 * scores @ rng.normal(size=(2, 8))))
    rna = anndata.AnnData(sparse.csr_matrix(counts.astype("float32")), obs)[:26].copy()
    rna.var_names, rna.layers["log"] = [f"x{i}" for i in range(8)][::-1], np.log1p(counts[:26])
    batch = rng.choice(["a", "b"], 30)
    levels = scores @ rng.normal(size=(2, 4)) + np.outer(batch == "b", [6, 0, 0, -6])
    protein = anndata.AnnData(levels + 0.2 * rng.normal(size=(30, 4)), obs[[]])[:3:-1].copy()
    protein.var_names = ["x0", "p1", "p2", "p3"]
    mdata = mudata.MuData({"rna": rna, "protein": protein})
    mdata.obs["batch"] = pd.Series(batch, cells)
    return mdata


@cache
def fitted():
    relations = Relation.from_mudata(study(), "cell", {"rna": "poisson"}, exposure={"rna": "size"})
    return fit(relations, 2, random_seed=0, **QUICK)


def wide(relation, values):
    return pd.Series(values, pd.MultiIndex.from_frame(relation.cells)).unstack()


@pytest.mark.parametrize("kind", ["csr", "csc", "dense", "view", "backed"])
def test_every_kind_of_matrix_gives_the_same_cells(kind, tmp_path):
    rna = study()["rna"]
    expected = rna.to_df()
    if kind == "backed":
        rna.write_h5ad(tmp_path / "rna.h5ad")
        rna = anndata.read_h5ad(tmp_path / "rna.h5ad", backed="r")
    elif kind == "view":
        rna = rna[::-1]
    elif kind != "csr":
        rna.X = rna.X.tocsc() if kind == "csc" else rna.X.toarray()
    relation = Relation.from_anndata("rna", rna, "cell", "gene", "poisson", exposure="size")
    found = wide(relation, relation.values).loc[expected.index, expected.columns]
    assert (expected == 0).any(axis=None) and (found == expected).all(axis=None)
    np.testing.assert_array_equal(relation.exposure, rna.obs["size"][relation.cells["cell"]])


def test_layers_and_options_go_by_modality():
    mdata = study()
    rna, protein = Relation.from_mudata(
        mdata, "cell", layer={"rna": "log"}, cols={"rna": "gene"}, private={"protein": 1}
    )
    assert (rna.name, rna.cols, rna.private) == ("rna", "gene", 0)
    assert (protein.name, protein.cols, protein.private) == ("protein", "protein_feature", 1)
    np.testing.assert_array_equal(rna.values, mdata["rna"].layers["log"].ravel())
    assert Relation.from_anndata("y", mdata["rna"], "a", "b", absent="missing").values.all()


def test_covariates_take_the_batch_out_of_the_factors():
    mdata = study()
    relations = Relation.from_mudata(mdata, "cell", layer={"rna": "log"}, covariates="batch")
    result = fit(relations, 3, random_seed=0, **QUICK | {"tune": 300})
    assert result.associations("cell", mdata.obs["batch"])["mean"].abs().max() < 0.6
    lacking = mdata.obs_names.difference(mdata["protein"].obs_names)
    found = result.impute("protein", rows=lacking)
    assert ((found["x0"] - found["p3"] > 6) == (mdata.obs["batch"][lacking] == "b")).all()


def test_annotate_lines_up_by_name_after_filtering(tmp_path):
    mdata, result = study(), fitted()
    mdata.mod["rna"] = mdata["rna"][3:, 2:].copy()  # the MuData's own axes are now stale
    result.annotate(mdata, "cell")
    scores = result.factors("cell")["mean"]
    for each in (mdata, mdata["rna"], mdata["protein"]):
        np.testing.assert_allclose(each.obsm["X_cmf"], scores.loc[each.obs_names])
    expected = [
        result.factors(f"{name}_feature", each.var_names)["mean"]
        for name, each in mdata.mod.items()
    ]
    np.testing.assert_allclose(mdata["protein"].varm["cmf_loadings"], expected[1])
    assert np.isnan(mdata.varm["cmf_loadings"][:2]).all()
    np.testing.assert_allclose(mdata.varm["cmf_loadings"][2:], np.vstack(expected))

    mdata = study()
    result.annotate(mdata, "cell")
    mdata.write(tmp_path / "study.h5mu")
    again = mudata.read(tmp_path / "study.h5mu")
    np.testing.assert_allclose(again.obsm["X_cmf"], scores.loc[again.obs_names])
    explained = result.variance_explained()["mean"].iloc[:2]
    np.testing.assert_allclose(again.uns["cmf"]["variance_explained"], explained)


def test_what_was_not_fitted_is_nan():
    rna = study()["rna"]
    rna.obs_names, rna.var_names = ["new", *rna.obs_names[1:]], ["novel", *rna.var_names[1:]]
    proteins = study()["protein"].var_names
    with pytest.raises(ValueError, match="choose one with relation="):
        fitted().annotate(both := rna[:, rna.var_names.isin(proteins)].copy(), "cell")
    assert not both.obsm
    with pytest.warns(UserWarning, match="1 observation.*'new'"):
        fitted().annotate(rna, "cell")
    for found in (rna.obsm["X_cmf"], rna.varm["cmf_loadings"]):
        assert np.isnan(found[0]).all() and np.isfinite(found[1:]).all()


def test_bad_input_names_the_cure():
    mdata, repeated = study(), study()
    repeated["protein"].var_names = ["p", "p", "q", "r"]
    stacked = mudata.MuData({"a": mdata["rna"][:5].copy(), "b": mdata["rna"][5:].copy()}, axis=1)
    for call, message in [
        (lambda: Relation.from_mudata(repeated, "cell"), "'protein'.*'p'.*var_names_make_unique"),
        (lambda: Relation.from_mudata(stacked, "cell"), "axis=1.*anndata.concat"),
        (lambda: Relation.from_mudata(mdata, "cell", {"RNA": "poisson"}), "Did you mean 'rna'"),
        (lambda: Relation.from_mudata(mdata, "cell", layer="log"), "'protein'.*no layer 'log'"),
        (lambda: Relation.from_mudata(mdata, "cell", covariates="bach"), "Did you mean 'batch'"),
        (lambda: Relation.from_mudata(mdata, "cell", cols="gene"), "dict by modality"),
        (lambda: Relation.from_mudata(mdata["rna"], "cell"), "use Relation.from_anndata"),
        (lambda: Relation.from_anndata("y", mdata, "a", "b"), "Relation.from_mudata"),
        (lambda: fitted().annotate(mdata, "rna_feature"), "none of the obs_names"),
        (lambda: fitted().annotate(mdata.obs, "cell"), "takes an AnnData"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
