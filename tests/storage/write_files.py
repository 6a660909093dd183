"""Write the files of today's format that every later release must open, and what they predict.

Once a version is released, its files are never written again.
"""

import json
from pathlib import Path

import feature_cases
from storage_cases import everything, plain, predictions, with_newcomers

from pymc_cmf import priors
from pymc_cmf.io.files import FORMAT_VERSION

FOLDER = Path(__file__).parent / f"version_{FORMAT_VERSION}"
# The cases whose records are new or changed. The files of older versions cover the others.
CASES = "log_links", "mixed", "slopes", "clicks", "formula", "parts", "panel"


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
    feature_cases.write(FOLDER, CASES, served=True)
