"""The format's table covers the package's records, and its page describes that table."""

import dataclasses
import re
from pathlib import Path

from pymc_cmf import families, priors
from pymc_cmf.io import codec
from pymc_cmf.io.records import DETAILS, KINDS, RECORDS, Record, attributes, map_records
from pymc_cmf.posterior.record import FitRecord

PAGE = (Path(__file__).parents[2] / "docs" / "file_format.md").read_text()


def documented(header):
    """The quoted names in the first two cells of each row of a table."""
    rows = PAGE.partition(f"| {header} |")[2].partition("\n\n")[0].splitlines()[2:]
    return [[re.findall("`(.+?)`", cell) for cell in row.split("|")[1:3]] for row in rows]


def test_every_field_is_saved():
    for cls, names in RECORDS.values():
        own = {each.name for each in dataclasses.fields(cls) if each.init}
        assert set(attributes(names).values()) == own, cls
    own = {each.name for each in dataclasses.fields(FitRecord)}
    assert set(attributes(DETAILS).values()) == own - {"posterior", "idata", "_cache"}


def test_every_family_and_prior_has_a_record():
    public = {getattr(each, name) for each in (families, priors) for name in each.__all__}
    assert public - set(KINDS) == {families.Family, families.Custom, priors.Prior}


def test_the_page_lists_every_record_and_field():
    expected = {kind: set(attributes(names)) for kind, (_, names) in RECORDS.items()}
    assert {kind: set(names) for (kind,), names in documented("Record")} == expected
    found = {name for names, _ in documented("In `fit`") for name in names}
    assert found == {"model", "own_families", "newcomers", *attributes(DETAILS)}


def test_no_record_is_named_like_a_kind_of_value():
    for kind in RECORDS:
        assert codec.decode_plain({kind: {}}, None).kind == kind


def test_a_field_that_a_file_lacks_takes_its_default():
    assert codec.decode({"spherical": {"alpha": 3.0}}, None) == priors.Spherical(3.0)


def test_inner_records_are_changed_first():
    nested = Record("sum", of=(Record("sum", of=[1, 2]), 4))
    assert map_records({"total": nested}, lambda record: sum(record["of"])) == {"total": 7}
