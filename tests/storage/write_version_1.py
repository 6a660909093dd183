"""Write the files of format version 1 that every later release must open, and what they predict.

Never run this again once version 1 is released: add a script and files for the next version.
"""

import json
from pathlib import Path

from storage_cases import everything, plain, predictions, with_newcomers

from pymc_cmf import priors
from pymc_cmf.results.storage.files import FORMAT_VERSION

FOLDER = Path(__file__).parent / "version_1"


def describe(result):
    return {
        name: {
            "mean": table["mean"].tolist(),
            "sources": table["source"].value_counts().to_dict(),
            "values": result.relations[name].values.tolist(),
        }
        for name, table in predictions(result).items()
    }


if __name__ == "__main__":
    assert FORMAT_VERSION == 1
    FOLDER.mkdir(exist_ok=True)
    fits = {
        "folded_in": with_newcomers(everything()),
        "sampled": plain(thin=3, draws=2),
        "map": plain(method="map", features=None, prior=priors.FixedNormal()),
    }
    for name, result in fits.items():
        result.save(FOLDER / f"{name}.nc")
    expected = {name: describe(result) for name, result in fits.items()}
    (FOLDER / "expected.json").write_text(json.dumps(expected) + "\n")
