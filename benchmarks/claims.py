"""Measure the claims that involve no peer, and write the docs' claims table."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.document import NOT_RUN, figure, markdown_table, write_block
from benchmarks.jobs import OUTPUT, Result, read_result, run_job

Finding = tuple[str, bool | None]


def _fold_in(result: Result) -> Finding:
    folded, refit = result["fold_in"], result["refit"]
    return f"RMSE {folded:.4f} folded in, {refit:.4f} refitted", abs(folded - refit) <= 0.01


def _crowding(result: Result) -> Finding:
    text = "MSE {alone:.3f} alone, {beside:.3f} beside it, {private:.3f} with `private=12`"
    return text.format(**result), result["private"] <= 1.03 * result["alone"]


def _scales(result: Result) -> Finding:
    text = (
        "Same pair: RMSE {pair_with:.3f} with scales, {pair_without:.3f} without<br>"
        "Tree: relative MSE {tree_with:.3f} with, {tree_without:.3f} without"
    )
    on_a_cycle = result["pair_with"] < result["pair_without"]
    return text.format(**result), on_a_cycle and result["tree_without"] <= result["tree_with"]


def _overdispersion(result: Result) -> Finding:
    text = "Log density per cell {negative_binomial:.3f} negative binomial, {poisson:.3f} Poisson"
    return text.format(**result), result["negative_binomial"] > result["poisson"]


def _huge_counts(*results: Result) -> Finding:
    text = (
        "{name}: {state}, row acceptance {acceptance:.2f}, "
        "{nonfinite_proposals} non-finite proposals, {stuck_rows} stuck rows"
    )
    lines = (
        text.format(name=name, state="finite" if result["finite"] else "not finite", **result)
        for name, result in zip(("Poisson", "Negative binomial"), results, strict=True)
    )
    return "<br>".join(lines), all(r["finite"] and not r["stuck_rows"] for r in results)


def _excess_rank(low: Result, high: Result) -> Finding:
    lines = (
        f"Rank {rank}: RMSE {result['score']:.4f}, {figure(result['milliseconds'])} ms per sweep"
        for rank, result in ((10, low), (50, high))
    )
    return "<br>".join(lines), high["score"] <= low["score"] + 0.001


def _sparse_features(*results: Result) -> Finding:
    lines = (
        f"{result['non_zeros']:,} non-zeros: {figure(result['milliseconds'])} ms per sweep, "
        f"ESS of `compound_beta_sd` {result['ess']:.0f} in 200 draws"
        for result in results
    )
    return "<br>".join(lines), None


@dataclass(frozen=True)
class Claim:
    """A function of ``experiments``, the arguments of each of its jobs, and how to read them."""

    statement: str
    function: str
    jobs: list[dict[str, Any]]
    finding: Callable[..., Finding]


def _claims(data: str) -> dict[str, Claim]:
    once = [{"data": data}]
    families = [{"data": data, "family": name} for name in ("poisson", "negative_binomial")]
    ranks = [{"data": data, "rank": rank} for rank in (10, 50)]
    densities = [{"bits_set": count} for count in (50, 500)]
    return {
        "fold-in": Claim("Fold-in is within 0.01 RMSE of a refit", "fold_in", once, _fold_in),
        "crowding": Claim(
            "Private dimensions keep a small relation within 3% of its error alone, "
            "beside a large unrelated one",
            "crowding",
            once,
            _crowding,
        ),
        "scales": Claim(
            "Scales help two relations over one pair, but not a tree", "scales", once, _scales
        ),
        "overdispersion": Claim(
            "Negative binomial beats Poisson on spider", "overdispersion", once, _overdispersion
        ),
        "huge-counts": Claim(
            "On Last.fm's plays the chain neither overflows nor sticks",
            "huge_counts",
            families,
            _huge_counts,
        ),
        "excess-rank": Claim(
            "Too high a rank costs time, and at most 0.001 RMSE", "excess_rank", ranks, _excess_rank
        ),
        "sparse-features": Claim(
            "The cost of 100,000 sparse features follows their non-zeros",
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
        text, holds = claim.finding(*results) if all(results) else (NOT_RUN, None)
        rows.append([claim.statement, text, {True: "met", False: "**missed**", None: ""}[holds]])
    write_block("claims", markdown_table(["Claim", "Measured", ""], rows))
    if failed:
        sys.exit("Some jobs failed.")


if __name__ == "__main__":
    main()
