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

BENCHMARKS = {
    **{name: partial(solvers.against_peers, name) for name in solvers.TARGETS},
    **jobs.JOBS,
    **many_solves.JOBS,
    **changes.JOBS,
    **fixed_costs.JOBS,
    **structured.JOBS,
    **grids.JOBS,
    **operators.JOBS,
    **one_line.JOBS,
    **sparse_hessians.JOBS,
    **covariances.JOBS,
    **bounds.JOBS,
    **evidence.JOBS,
    **tuning.JOBS,
    "sweep": sweep.sweep,
    **models.MODELS,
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
}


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

    files = (out / f"{name}.json" for name in BENCHMARKS)
    rows = [row for path in files if path.exists() for row in report.load(path)]
    (out / "results.md").write_text(report.table(rows), encoding="utf-8")
    report.plot(rows, out / "speed.png")
    print(f"The table and the plot are in {out}.")


if __name__ == "__main__":
    main()
