"""Files as people save them give the clean table's result, or a message that names the cause."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

from pymc_cmf import Relation, Slopes
from pymc_cmf.data import stored_cells
from pymc_cmf.data.readers.frames import indexed_by_label
from pymc_cmf.data.readers.values import as_dates, as_numbers, text_kind
from pymc_cmf.families import CensoredNormal

pytestmark = pytest.mark.filterwarnings("error")

COUNTS = pd.DataFrame(
    np.random.default_rng(0).poisson(3, (12, 6)),
    pd.Index(range(101, 137, 3), name="site"),
    list("abcdef"),
)
LONG = COUNTS.rename_axis(columns="species").stack().rename("n").reset_index()


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def wide(table, *family, **options):
    return Relation("n", table, "site", "species", *family, **options)


def long(table, **options):
    return Relation.from_long("n", table, "site", "species", **options)


def assert_clean(relation):
    assert relation.shape == COUNTS.shape
    found = dict(zip(map(tuple, relation.cells.to_numpy()), relation.values, strict=True))
    assert found == COUNTS.stack().to_dict()


@pytest.mark.parametrize(
    "name", ["Site ID", "siteId", "id_site", "SITE", "site_no", "ID", "PlotID", "\ufeffsite", ""]
)
@pytest.mark.parametrize("sort", [False, True])
def test_ids_left_in_a_column_become_the_labels(name, sort):
    table = read(COUNTS.rename_axis(name.strip("\ufeff")).to_csv())
    table = table.rename(columns={"site": name})
    with pytest.warns(UserWarning, match="relation 'n': the column .* as the labels.*set_index"):
        assert_clean(wide(table.sort_values("a") if sort else table))


def test_ids_in_the_last_column_of_a_filtered_table_or_in_polars():
    table = COUNTS.assign(site_id=COUNTS.index).set_axis(range(5, 41, 3))
    for form in (table, pl.from_pandas(table)):
        with pytest.warns(UserWarning, match="'site_id' counts as the labels"):
            assert_clean(wide(form))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (COUNTS.reset_index(drop=True).assign(site_id=7), "'site_id' counts as data"),
        (COUNTS.assign(Nr=range(12))[["Nr", *COUNTS]], "'Nr' .* number the rows"),
    ],
)
def test_a_column_that_may_be_ids_is_named(table, message):
    with pytest.warns(UserWarning, match=message):
        assert wide(table).shape == (12, 7)


def test_ids_are_not_fitted_as_a_species():
    with pytest.warns(UserWarning, match="'site_id' repeats the labels, and is left out"):
        assert_clean(wide(COUNTS.assign(site_id=COUNTS.index)))
    with pytest.warns(UserWarning, match="'Nr' counts as the labels"):
        found = wide(COUNTS.set_axis(range(1, 13)).reset_index(names="Nr"))
    assert (found.shape, found.cells["site"].min()) == (COUNTS.shape, 1)


@pytest.mark.parametrize("first", [0, 1])
def test_covariates_are_joined_by_a_first_column_that_shuffles_the_labels(first):
    plots = np.random.default_rng(0).permutation(12) + first
    slopes = Slopes(pd.DataFrame({"plot": plots, "x": plots / 7}), of="site")
    with pytest.warns(UserWarning, match="'plot' fits the labels of 'site'"):
        relation = wide(COUNTS.set_axis(range(first, 12 + first)), slopes=slopes)
    assert relation.slopes[0].covariates[0].to_dict() == {"x": {at: at / 7 for at in plots}}


def test_text_labels_under_any_name_are_named():
    with pytest.raises(ValueError, match=r"'p101' at cell \(0, 'place'\).*set_index"):
        wide(COUNTS.rename("p{}".format).reset_index(names="place"))


@pytest.mark.parametrize("index_col", [None, "site"])
def test_row_numbers_that_to_csv_saved_are_no_species(index_col):
    table = read(COUNTS.reset_index().to_csv(), index_col=index_col)
    with pytest.warns(UserWarning, match="'Unnamed: 0' holds row numbers"):
        assert_clean(wide(table))


@pytest.mark.parametrize("name", ["UserId", "user_id", "ID", "Unnamed: 0"])
@pytest.mark.parametrize("known", [None, pd.RangeIndex(4)])
def test_features_are_joined_by_their_ids(name, known):
    table = pd.DataFrame({name: [3, 0, 4, 1, 2], "age": [33, 30, 34, 31, 32]})
    found = indexed_by_label(table, "user", "features", known)
    assert found.to_dict() == {"age": {label: 30 + label for label in range(5)}}


def test_known_labels_decide_between_a_column_and_the_row_numbers():
    table = pd.DataFrame({"user_id": [1, 2, 3], "age": [30, 40, 50]})
    with pytest.warns(UserWarning, match="'user_id' counts as data"):
        assert_frame_equal(indexed_by_label(table, "user", "f", pd.Index([0, 1, 2])), table)
    table = table.rename(columns={"user_id": "respondent"})
    assert_frame_equal(indexed_by_label(table, "user", "f", pd.Index([0, 1, 2])), table)
    with pytest.warns(UserWarning, match="'respondent' fits the labels of 'user'"):
        found = indexed_by_label(table, "user", "f", pd.Index([1, 2, 3]))
    assert found["age"].to_dict() == {1: 30, 2: 40, 3: 50}


@pytest.mark.parametrize("index_col", [None, 0])
def test_empty_rows_and_columns_of_a_sheet_are_no_entities(index_col):
    header, *lines = (f"{line},," for line in COUNTS.to_csv().splitlines())
    text = "\n".join([header, *lines[:3], "," * 8, *lines[3:], "," * 8])
    assert_clean(wide(read(text, index_col=index_col)))


def test_empty_rows_of_a_long_table_are_skipped_with_their_amounts():
    table = LONG.assign(effort=np.arange(1.0, len(LONG) + 1))
    header, *lines = table.to_csv(index=False).splitlines()
    saved = read("\n".join([header, lines[0], ",,,", *lines[1:], ",,,"]))
    for exposure in ("effort", saved["effort"], saved["effort"].to_numpy()):
        assert_clean(relation := long(saved, family="poisson", exposure=exposure))
        assert relation.exposure.tolist() == table["effort"].tolist()


@pytest.mark.parametrize("index_col", [None, 0])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (COUNTS.to_csv(sep=";"), "wrong separator. Pass sep=';'"),
        (COUNTS.to_csv(sep="\t"), r"wrong separator. Pass sep='\\t'"),
        (COUNTS.to_csv(sep=" "), "wrong separator"),
        ("Survey 2024,,,,,,\n,,,,,,\n" + COUNTS.to_csv(), "'Survey 2024'.* title.*skiprows="),
        (",Frogs,,,Toads,,\n" + COUNTS.to_csv(), "first row holds names.*skiprows="),
    ],
    ids=["semicolons", "tabs", "spaces", "title", "two headers"],
)
def test_a_misread_file_is_refused_with_the_cause(text, index_col, message):
    table = read(text, index_col=index_col)
    with pytest.raises(ValueError, match=f"relation 'n'.*{message}"):
        wide(table)
    with pytest.raises(ValueError, match=f"features.*{message}"):
        indexed_by_label(table, "site", "features")
    with pytest.raises(ValueError, match=f"relation 'n'.*{message}"):
        long(table)


def test_semicolons_with_decimal_commas():
    with pytest.raises(ValueError, match=r"wrong separator\. Pass sep=';'"):
        wide(read((COUNTS / 2).to_csv(sep=";", decimal=",")))


def test_one_column_with_a_comma_in_its_name_is_not_misread():
    table = pd.DataFrame({"town, state": ["Austin, TX", "Reno, NV"]})
    assert_frame_equal(indexed_by_label(table, "site", "features"), table)


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["$12", "-$3.50", " ", "7"], [12, -3.5, np.nan, 7]),
        (["12,345", "1,234.5"], [12345, 1234.5]),
        (["1,234,567 €", "999 €"], [1234567, 999]),
        (["1\u00a0234", "1'000.5", "\u22122"], [1234, 1000.5, -2]),
    ],
)
def test_numbers_with_one_reading(texts, expected):
    assert text_kind(texts) == "number"
    np.testing.assert_array_equal(as_numbers(texts, "r"), expected)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["7", "12,345"], "'12,345' at position 1 is ambiguous.*thousands="),
        (["1,234.5", "1,5"], "'1,5' .*decimal=','"),
        (["1.234.567"], "thousands='.'"),
        (["1.234 €"], "ambiguous"),
        (["12%"], "percentage.*/ 100"),
        (["$1", "£1"], "'£1' .* one currency"),
        (["1", "2024-01-31"], "it is a date"),
        (["1", "n.d."], "na_values="),
    ],
)
def test_numbers_with_no_safe_reading(texts, message):
    with pytest.raises(ValueError, match=f"r: .*{message}"):
        as_numbers(texts, "r")


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y"]
)
def test_dates_as_text(form):
    dates = pd.to_datetime(["2024-05-02", "2024-01-31", "2023-12-01"])
    texts = [*dates.strftime(form), " "]
    assert text_kind(texts) == "date"
    assert list(as_dates([None, *texts], "day")) == [pd.NaT, *dates, pd.NaT]


def test_dates_whose_day_could_be_the_month_are_refused():
    with pytest.raises(ValueError, match=r"day: the value '01/02/2024' is ambiguous.*format="):
        as_dates(["03/03/2024", "01/02/2024"], "day")
    assert text_kind(["1.2.3", "north"]) is None


@pytest.mark.parametrize(
    ("label", "message"), [(" ", "the empty label ' '"), ("a ", "'a ' and 'a'.*strip")]
)
def test_an_empty_or_padded_label(label, message):
    with pytest.warns(UserWarning, match=f"relation 'n'.*{message}"):
        long(LONG.replace({"species": {"b": label}}))
    with pytest.warns(UserWarning, match=f"relation 'n'.*{message}"):
        wide(COUNTS.rename(columns={"b": label}))


@pytest.mark.parametrize(("how", "name"), [("sum", "All"), ("mean", "All"), ("sum", "Yhteensä")])
def test_margins_are_left_out(how, name, tmp_path, monkeypatch):
    table = LONG.pivot_table("n", "site", "species", how, margins=True, margins_name=name).round(2)
    message = f"relation 'n': the row '{name}' is the {how} .* the column '{name}' is the {how}"
    with pytest.warns(UserWarning, match=message):
        assert_clean(relation := wide(table, "poisson", exposure=COUNTS["a"] + 1))
    assert relation.exposure.tolist() == np.repeat(COUNTS["a"] + 1, 6).tolist()
    melted = table.stack().rename("n").reset_index().sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match=message):
        assert_clean(relation := long(melted.assign(x=melted["n"]), slopes=Slopes(["x"])))
    assert relation._data.cells.covariates["x"].tolist() == relation.values.tolist()
    monkeypatch.setattr(stored_cells, "STORED_FROM", 0)
    melted.astype({"site": str}).to_parquet(tmp_path / "n.parquet")
    with pytest.warns(UserWarning, match=message):
        assert long(tmp_path).shape == COUNTS.shape


@pytest.mark.parametrize("flaw", ["rounded", "gaps", "gaps in the total"])
def test_a_named_total_need_not_be_exact(flaw):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.gamma(3, 0.7, (12, 10))).rename(index="s{}".format)
    table.loc["Total"] = table.sum()
    gaps = rng.random(table.shape) < 0.25
    gaps[-1] = np.arange(10) < 4 * (flaw == "gaps in the total")
    with pytest.warns(UserWarning, match="the row 'Total' is the sum"):
        assert wide(table.round() if flaw == "rounded" else table.mask(gaps)).shape == (12, 10)


def test_margins_of_a_mixed_table_are_refused():
    with pytest.raises(ValueError, match=r"the column 'Total' is the sum.*Drop it"):
        wide(COUNTS.assign(Total=COUNTS.sum(axis=1)) / 7, "auto")


def test_a_word_that_names_a_margin_is_data_in_a_sparse_table():
    tags = pd.DataFrame({"site": np.repeat(range(30), 3), "species": ["all", "a", "b"] * 30})
    assert long(tags.assign(n=[2] + [1] * 89)).shape == (30, 3)


def test_a_slice_of_totals_in_a_tensor():
    cube = np.random.default_rng(0).normal(size=(4, 5, 3))
    cube = np.concatenate([cube, cube.sum(axis=2, keepdims=True)], axis=2)
    with pytest.warns(UserWarning, match="the year 3 is the sum of the others"):
        assert Relation.from_tensor("n", cube, ("site", "species", "year")).shape == (4, 5, 3)


def test_a_row_of_totals_under_features():
    table = pd.DataFrame({"area": [2.0, 3.0, 5.0], "soil": ["a", "b", None]}, ["p", "q", "Total"])
    with pytest.warns(UserWarning, match="features: the row 'Total' is the sum"):
        assert list(indexed_by_label(table, "site", "features").index) == ["p", "q"]


def test_clean_tables_raise_no_alarm():
    rng = np.random.default_rng(0)
    wide(COUNTS.rename(columns={"a": "total", "b": "all", "c": "mean", "d": "lipid"}))
    wide(pd.DataFrame(np.argsort(rng.random((12, 4)), axis=0), columns=list("abcd")))
    wide(np.vstack([COUNTS - COUNTS.mean(), np.zeros(6)]))
    wide(np.ones((3, 20)))
    wide(np.outer([1, 2, 3], np.arange(1, 9)))
    for _ in range(200):
        wide(rng.poisson(0.7, rng.integers(1, 7, 2)))


def test_blanks_that_mean_zero():
    sheet, counts = (COUNTS // 3).replace(0, np.nan), (COUNTS // 3).to_numpy().ravel().tolist()
    melted = sheet.reset_index().melt("site", var_name="species", value_name="n")
    assert wide(sheet, "poisson", absent="zero").values.tolist() == counts
    assert sorted(long(melted, absent="zero").values) == sorted(counts)
    with pytest.raises(ValueError, match=r"relation 'n': the table has no 0.*absent='zero'"):
        wide(sheet, "poisson")
    with pytest.warns(UserWarning, match=r"relation 'n': the table has no 0.*fillna\(0\)"):
        wide(COUNTS.mask(COUNTS.isin([0, 5])), "poisson")
    with pytest.warns(UserWarning, match=r"1 zero\(s\), so its .* blank cells count as missing"):
        wide(sheet.fillna(0, limit=1).where(sheet.notna() | (sheet.columns == "a")), absent="zero")
    wide(sheet, "poisson", absent="missing")
    wide(sheet, "ordinal")
    gappy = (COUNTS // 3).mask(COUNTS == 4)
    for absent in (None, "zero"):
        assert len(wide(gappy, "poisson", absent=absent).values) == gappy.count().sum()


def test_zeros_of_melted_clicks_are_no_dislikes():
    clicks = LONG.assign(n=(LONG["n"] > 3).astype(int))
    with pytest.warns(UserWarning, match="zeros count as pairs with no event"):
        melted = long(clicks, family="implicit")
    assert_frame_equal(melted.cells, wide(COUNTS > 3, "implicit").cells)
    assert 0 in long(clicks[::5], family="implicit").values


@pytest.mark.parametrize(("name", "sign"), [("lower", 1), ("upper", -1)])
def test_a_detection_limit_that_was_rounded(name, sign):
    values = sign * np.maximum(np.random.default_rng(0).normal(size=(20, 10)), 1 / 3)
    with pytest.warns(UserWarning, match=f"relation 'n'.*only the 0 .* pass {name}={sign / 3}"):
        wide(values, CensoredNormal(**{name: sign * 0.333}))
    wide(values, CensoredNormal(**{name: sign / 3}))
    wide(values.astype("float32"), CensoredNormal(**{name: sign / 3}))
    wide(np.arange(20.0).reshape(4, 5) * sign, CensoredNormal(**{name: -sign}))
