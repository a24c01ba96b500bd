"""Reruns the paper's simulation study and prints our figures beside the printed ones.

python -m benchmarks.replicate [--replicates 50] [--n-jobs 2] [--seed 1] [--markdown]
"""

from __future__ import annotations

import argparse
import time
from itertools import product
from pathlib import Path

import pandas as pd

import mrci
from mrci.report import Grid, Remarks, Summary

PRINTED = Path(__file__).parents[1] / "vignettes" / "paper_table.csv"
CELL = ["setting", "scenario", "method"]
FIGURES = ["coverage", "length"]


def beside_the_paper(frame: pd.DataFrame) -> Summary:
    printed = pd.read_csv(PRINTED).set_index(CELL)
    ours = frame.groupby(CELL)[FIGURES].mean()
    columns = list(product(frame["scenario"].unique(), FIGURES))

    def pair(setting: str, method: str, scenario: str, figure: str) -> str:
        theirs = printed.loc[(setting, scenario, method.removesuffix(" (paper)")), figure]
        return f"{ours.loc[(setting, scenario, method), figure]:.3f}/{theirs:.3f}"

    grids = [
        Grid(
            ["Method", *map(" ".join, columns)],
            [
                [method, *(pair(setting, method, *column) for column in columns)]
                for method in frame["method"].unique()
            ],
            f"Setting {setting}",
        )
        for setting in frame["setting"].unique()
    ]
    note = "Both forms of CM-MRL stand beside the paper's one. docs/replication.md has the causes."
    return Summary("Beside the paper: our mean/its printed mean", [*grids, Remarks([note])])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=50)
    parser.add_argument("--n-jobs", type=int, default=2)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--markdown", action="store_true", help="print Markdown tables")
    given = parser.parse_args()
    options = {"replicates": given.replicates, "n_jobs": given.n_jobs, "random_state": given.seed}
    started = time.perf_counter()
    paper = mrci.study.run(**options)
    robustness = mrci.study.run(scenarios=["H", "AUX"], **options)
    for summary in (paper.summary(), robustness.summary(), beside_the_paper(paper.frame)):
        print(summary.as_markdown() if given.markdown else summary.as_text(), end="\n\n")
    print(f"Wall time: {time.perf_counter() - started:.0f} s with n_jobs={given.n_jobs}.")


if __name__ == "__main__":
    main()
