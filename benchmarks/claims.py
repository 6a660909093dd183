"""Measure the claims that involve no peer, and write the docs' claims table."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.document import NOT_RUN, figure, markdown_table, write_block
from benchmarks.jobs import OUTPUT, Result, read_result, run_job


def _fold_in(result: Result) -> str:
    folded, refit = result["fold_in"], result["refit"]
    return f"RMSE {folded:.4f} folded in, {refit:.4f} refitted"


def _crowding(result: Result) -> str:
    text = "MSE {alone:.3f} alone, {beside:.3f} beside it, {private:.3f} with `private=12`"
    return text.format(**result)


def _scales(result: Result) -> str:
    text = (
        "Same pair: RMSE {pair_with:.3f} with scales, {pair_without:.3f} without<br>"
        "Tree: relative MSE {tree_with:.3f} with, {tree_without:.3f} without"
    )
    return text.format(**result)


def _overdispersion(result: Result) -> str:
    text = "Log density per cell {negative_binomial:.3f} negative binomial, {poisson:.3f} Poisson"
    return text.format(**result)


def _huge_counts(*results: Result) -> str:
    text = (
        "{name}: {state}, row acceptance {acceptance:.2f}, "
        "{nonfinite_proposals} non-finite proposals, {stuck_rows} stuck rows"
    )
    lines = (
        text.format(name=name, state="finite" if result["finite"] else "not finite", **result)
        for name, result in zip(("Poisson", "Negative binomial"), results, strict=True)
    )
    return "<br>".join(lines)


def _excess_rank(low: Result, high: Result) -> str:
    lines = (
        f"Rank {rank}: RMSE {result['score']:.4f}, {figure(result['milliseconds'])} ms per sweep"
        for rank, result in ((10, low), (50, high))
    )
    return "<br>".join(lines)


def _sparse_features(*results: Result) -> str:
    lines = (
        f"{result['non_zeros']:,} non-zeros: {figure(result['milliseconds'])} ms per sweep, "
        f"ESS of `compound_beta_sd` {result['ess']:.0f} in 200 draws"
        for result in results
    )
    return "<br>".join(lines)


@dataclass(frozen=True)
class Claim:
    """A function of ``experiments``, the arguments of each of its jobs, and how to read them."""

    subject: str
    function: str
    jobs: list[dict[str, Any]]
    finding: Callable[..., str]


def _claims(data: str) -> dict[str, Claim]:
    once = [{"data": data}]
    families = [{"data": data, "family": name} for name in ("poisson", "negative_binomial")]
    ranks = [{"data": data, "rank": rank} for rank in (10, 50)]
    densities = [{"bits_set": count} for count in (50, 500)]
    return {
        "fold-in": Claim("Fold-in against a refit", "fold_in", once, _fold_in),
        "crowding": Claim(
            "Private dimensions for a small relation beside a large unrelated one",
            "crowding",
            once,
            _crowding,
        ),
        "scales": Claim(
            "Scales, on two relations over one pair and on a tree", "scales", once, _scales
        ),
        "overdispersion": Claim(
            "Negative binomial against Poisson on spider", "overdispersion", once, _overdispersion
        ),
        "huge-counts": Claim(
            "Overflow and stuck rows on Last.fm's plays",
            "huge_counts",
            families,
            _huge_counts,
        ),
        "excess-rank": Claim("The cost of too high a rank", "excess_rank", ranks, _excess_rank),
        "sparse-features": Claim(
            "The cost of 100,000 sparse features",
            "sparse_features",
            densities,
            _sparse_features,
        ),
    }


def main() -> None:
    """Run the chosen claims afresh, then write the table from all saved results."""
    names = list(_claims(""))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--peers", help="not used; accepted so that all scripts are called alike")
    parser.add_argument("--only", nargs="*", choices=names, default=names)
    options = parser.parse_args()

    rows, failed = [], False
    for name, claim in _claims(str(options.data.resolve())).items():
        paths = [OUTPUT / "claims" / f"{name}_{job}.json" for job in range(len(claim.jobs))]
        if name in options.only:
            for arguments, path in zip(claim.jobs, paths, strict=True):
                failed |= run_job(f"experiments.{claim.function}", arguments, save_as=path) is None
        results = [read_result(path) for path in paths]
        rows.append([claim.subject, claim.finding(*results) if all(results) else NOT_RUN])
    write_block("claims", markdown_table(["Subject", "Measured"], rows))
    if failed:
        sys.exit("Some jobs failed.")


if __name__ == "__main__":
    main()
