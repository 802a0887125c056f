"""Run the benchmarks, and write a table and a plot."""

import argparse
from functools import partial
from pathlib import Path

from . import (
    bounds,
    changes,
    cluster,
    commits,
    covariances,
    estimators,
    evidence,
    fixed_costs,
    grids,
    jobs,
    many_solves,
    models,
    one_line,
    operators,
    parts,
    report,
    solvers,
    sparse_hessians,
    structured,
    sweep,
    tuning,
)
from .idx import FASHION_MNIST

#: The jobs of each kind of problem, which the plot shows together.
GROUPS = {
    "Large ridge problems": {
        name: partial(solvers.against_peers, name) for name in solvers.TARGETS
    },
    "Everyday ridge problems": jobs.JOBS | {"sweep": sweep.sweep},
    "Sparse least squares with structure": structured.JOBS,
    "Operators and grids": operators.JOBS | grids.JOBS,
    "Sparse Hessians": sparse_hessians.JOBS,
    "Dense covariances": covariances.JOBS,
    "Other Hessians": one_line.JOBS,
    "Problems that change": many_solves.JOBS | changes.JOBS,
    "Bounds, models and tuning": (
        bounds.JOBS | evidence.JOBS | tuning.JOBS | models.MODELS
    ),
    "Tiny problems": fixed_costs.JOBS,
    "Parts": {
        "commit": commits.against_commit,
        "calls": parts.other_calls,
        "fwht": parts.transforms,
        "float32": parts.precision,
        "memory": parts.memory,
        "rows": parts.scaling,
        "overheads": parts.overheads,
        "ridge": estimators.ridge,
        "ridge-cv": estimators.ridge_cv,
        "dask": cluster.in_memory,
        "zarr": cluster.out_of_core,
    },
}
BENCHMARKS = {name: job for group in GROUPS.values() for name, job in group.items()}


def main() -> None:
    """Run the named benchmarks; the report also keeps earlier results of the others."""
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"default: all of {', '.join(BENCHMARKS)}"
    )
    parser.add_argument(
        "--data", type=Path, default=FASHION_MNIST, help="folder of IDX files"
    )
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(
            f"unknown: {', '.join(unknown)}. Choose from {', '.join(BENCHMARKS)}."
        )

    out = arguments.out
    out.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or BENCHMARKS:
        rows = []
        for row in BENCHMARKS[name](arguments.data):
            print(row.line(), flush=True)
            rows.append(row)
        report.save(rows, out / f"{name}.json")

    groups = {}
    for title, names in GROUPS.items():
        files = [path for name in names if (path := out / f"{name}.json").exists()]
        groups[title] = [row for path in files for row in report.load(path)]
    rows = [row for group in groups.values() for row in group]
    (out / "results.md").write_text(report.table(rows), encoding="utf-8")
    report.plot(groups, out / "speed.png")
    print(f"The table and the plot are in {out}.")


if __name__ == "__main__":
    main()
