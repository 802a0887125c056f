"""The experiments of Lacotte and Pilanci (2020), section 5 and appendix A.1."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from sketchprecond import SRHT, GaussianSketch, adaptive_ihs, ridge_path

from . import peers
from .idx import FASHION_MNIST
from .measure import Reference, Stopwatch, time_iterative
from .workloads import Workload, exponential, pixels, polynomial

# The paper's ε = 1e-10 bounds the squared error.
RTOL = 1e-5
# Its pCG has d/ρ Gaussian rows, or d log d/ρ for the SRHT, and at most n.
RHO = {"gaussian": 0.18, "srht": 0.25}
CG_LIMIT = 5.0


class Lap(NamedTuple):
    """The state of a method after one ν of the path."""

    seconds: float  # since the start of the path
    sketch_size: int
    polyak_share: float = 0.0  # of the steps so far


Run = Callable[[Workload, Reference, int], Iterator[Lap]]


def _plain_cg(workload: Workload, reference: Reference, seed: int) -> Iterator[Lap]:
    _, laps = time_iterative(peers.ITERATIVE["CG"], workload, reference, CG_LIMIT, RTOL)
    return (Lap(seconds, 0) for seconds in laps)


def _preconditioned_cg(
    kind: str, workload: Workload, reference: Reference, seed: int
) -> Iterator[Lap]:
    n, d = workload.A.shape
    sketch, rows = (SRHT, d * np.log(d)) if kind == "srht" else (GaussianSketch, d)
    m = min(int(rows / RHO[kind]), n)

    def setup(A: np.ndarray) -> Callable[[float], peers.Apply]:
        SA = sketch(m, n, rng=seed) @ A
        return partial(peers.cholesky_solver, SA.T @ SA)

    _, laps = time_iterative(setup, workload, reference, np.inf, RTOL)
    return (Lap(seconds, m) for seconds in laps)


def _adaptive(
    method: str, sketch: str, workload: Workload, reference: Reference, seed: int
) -> Iterator[Lap]:
    """Time `ridge_path` down to each ν, by a call of its own with the same seed.

    It stops on its own error bound, while its peers are told their true error.
    """
    A, b = workload.A, workload.b
    for count in range(1, len(workload.nu) + 1):
        nus, watch = workload.nu[:count], Stopwatch()
        path = ridge_path(A, b, nus, method=method, sketch=sketch, rtol=RTOL, rng=seed)
        seconds = watch.seconds
        if not reference.error(path.x, nus) <= RTOL:
            raise SystemExit(f"{method} with {sketch} missed the accuracy on {nus}.")
        is_polyak = path.history.step_kind == "polyak"
        yield Lap(seconds, path.preconditioner.sketch_size, is_polyak.mean())


# Each method's run, colour and line style.
METHODS: dict[str, tuple[Run, str, str]] = {
    "CG": (_plain_cg, "0.4", "-"),
    "pCG, Gaussian": (partial(_preconditioned_cg, "gaussian"), "C1", "--"),
    "pCG, SRHT": (partial(_preconditioned_cg, "srht"), "C1", "-"),
    "Algorithm 1, Gaussian": (partial(_adaptive, "polyak", "gaussian"), "C2", "--"),
    "Algorithm 1, SRHT": (partial(_adaptive, "polyak", "srht"), "C2", "-"),
    "gradient, Gaussian": (partial(_adaptive, "gradient", "gaussian"), "C4", "--"),
    "gradient, SRHT": (partial(_adaptive, "gradient", "srht"), "C4", "-"),
    "default": (partial(_adaptive, "cg", "auto"), "C0", "-"),
}


def _measure(
    workload: Workload, methods: list[str], trials: int
) -> dict[str, np.ndarray]:
    """Return each method's `Lap`s by trial and ν, with NaN where CG was cut off."""
    reference = Reference(workload)
    for sketch in "auto", "sparse_sign", "srht", "gaussian":  # compiles
        adaptive_ihs(workload.A[:4096], workload.b[:4096], 1.0, sketch=sketch)
    list(_adaptive("cg", "auto", workload, reference, 0))  # and so does each block size
    shape = trials, len(workload.nu), len(Lap._fields)
    results = {name: np.full(shape, np.nan) for name in methods}
    for trial in range(trials):
        for name in methods:
            for position, point in enumerate(
                METHODS[name][0](workload, reference, trial)
            ):
                results[name][trial, position] = point
    return results


def _plot(title: str, nus: np.ndarray, results: dict[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    figure.suptitle(title)
    for which, ax in enumerate(figure.subplots(1, 2, sharey=len(nus) == 1)):
        label = ("cumulative seconds", "sketch size")[which]
        for name in results:
            _, colour, style = METHODS[name]
            values = results[name][..., which]
            mean, spread = values.mean(axis=0), values.std(axis=0)
            if len(nus) == 1:
                ax.barh(name, mean, xerr=spread, color=colour, capsize=2)
                ax.set_xlabel(label)
            else:
                shown = np.where(mean > 0, mean, np.nan)
                ax.errorbar(
                    nus,
                    shown,
                    spread,
                    color=colour,
                    linestyle=style,
                    marker=".",
                    capsize=2,
                    label=name,
                )
        if len(nus) > 1:
            ax.set(xscale="log", yscale="log", xlabel="ν", ylabel=label)
            ax.invert_xaxis()
    if len(nus) > 1:
        figure.legend(
            *ax.get_legend_handles_labels(),
            loc="outside lower center",
            ncols=4,
            frameon=False,
        )
    return figure


def main() -> None:
    """Run the experiments, and write a plot of each."""
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    parser.add_argument(
        "--data", type=Path, default=FASHION_MNIST, help="folder of IDX files"
    )
    parser.add_argument("--images", type=int, default=10000, help="how many to use")
    parser.add_argument("--only", nargs="*", help="the names of some experiments")
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)

    images, count = pixels(arguments.data), arguments.images
    images = Workload(images.A[:count].copy(), images.b[:count], np.logspace(4, -2, 7))
    experiments = {
        "exponential": replace(exponential(8192, 1024), nu=np.logspace(0, -4, 5)),
        "polynomial": replace(polynomial(8192, 1024), nu=np.logspace(0, -4, 5)),
        "images": images,
        "images-fixed": replace(images, nu=np.array([10.0])),
    }
    # The size of the paper's larger data set. Gaussian sketches would take hours there.
    large = "exponential-large"
    experiments[large] = replace(exponential(50_000, 3072), nu=np.logspace(0, -4, 5))
    for name, workload in experiments.items():
        if name not in (arguments.only or experiments):
            continue
        methods = [m for m in METHODS if name != large or "Gaussian" not in m]
        results = _measure(workload, methods, 1 if name == large else arguments.trials)
        title = "{}, {}×{}".format(
            name.replace("-fixed", " at ν = 10"), *workload.A.shape
        )
        _plot(title, workload.nu, results).savefig(
            arguments.out / f"paper-{name}.png", dpi=100
        )
        print(title)
        for method, values in results.items():
            seconds, size, polyak_share = values[:, -1].mean(axis=0)
            outcome = (
                "cut off"
                if np.isnan(seconds)
                else f"{seconds:6.2f} s, last size {size:.0f}"
            )
            if method.startswith("Algorithm 1"):
                outcome += f", {polyak_share:.0%} Polyak steps"
            print(f"  {method:22}{outcome}", flush=True)


if __name__ == "__main__":
    main()
