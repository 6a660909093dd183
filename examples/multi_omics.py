"""Multi-omics: drug responses and mutations of leukaemia patients, factorized together.

The data are the CLL cohort of Dietrich et al., which the MOFA tutorials use. To obtain them,
install Bioconductor's MOFAdata: CLL_data$Drugs and CLL_data$Mutations, both transposed, are the
two matrices, and the MOFA2 tutorial on CLL links to the patients' metadata. Write them to FOLDER
with the patient in the first column and missing cells empty:

    drugs.csv.gz      patients x (drug, dose), cell viability
    mutations.csv.gz  patients x mutations, 0 or 1
    patients.csv.gz   with a column IGHV
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from matplotlib import pyplot

from pymc_cmf import Relation, evaluate, fit, plots
from pymc_cmf.families import Normal


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--rank", type=int, default=15)
    parser.add_argument("--draws", type=int, default=500, help="a chain, and as many to tune")
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args(arguments)
    sampling = {"draws": options.draws, "tune": options.draws, "random_seed": 1}

    viability, mutated, patients = (
        pd.read_csv(options.folder / f"{name}.csv.gz", index_col=0)
        for name in ("drugs", "mutations", "patients")
    )
    # Assays differ in spread and in noise. Patients who lack a whole view stay in the study.
    drugs = Relation("viability", viability, "patient", "assay", Normal(sigma="column"))
    mutations = Relation("mutated", mutated, "patient", "mutation", "bernoulli")

    fold = evaluate.split(drugs, 0.1, random_seed=1)
    result = fit([fold.train, mutations], options.rank, **sampling)
    print(f"Held-out drug responses:\n{evaluate.score(result, fold.test).round(3)}")

    print(f"\nDimensions in use: {result.dimensions_in_use()} of {options.rank}")
    print(f"Share of each view explained:\n{result.variance_explained()['mean'].round(3)}")
    for entity in ("assay", "mutation"):
        strongest = result.top_loadings(entity, 5, dimensions="dim_1")
        print(f"\nStrongest {entity} loadings on dim_1:\n{strongest.round(2)}")

    options.output.mkdir(parents=True, exist_ok=True)
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 5), layout="constrained")
    plots.variance_explained(result, ax=left)
    # IGHV status is among the mutations too, so this names a dimension but does not validate it.
    plots.embedding(result, "patient", color=patients["IGHV"], ax=right)
    figure.savefig(options.output / "multi_omics.png", dpi=100)

    # Measured cells, held-out ones included, keep their values.
    viability.fillna(result.impute("viability")).to_csv(options.output / "completed_drugs.csv")
    print(f"\nWrote multi_omics.png and completed_drugs.csv to {options.output}")


if __name__ == "__main__":
    main()
