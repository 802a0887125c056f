"""Rows of results, and the table and plot made of them."""

import json
import os
import platform
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_info

from .measure import Timing


@dataclass
class Row:
    """One measured figure beside its target."""

    name: str
    figure: str  # what `value` is
    value: float
    target: float | None
    is_upper_limit: bool = False
    seconds: dict[str, float] = field(default_factory=dict)  # ours first
    cut_off: list[str] = field(default_factory=list)
    note: str = ""
    passes: dict[str, float] = field(default_factory=dict)

    @property
    def holds(self) -> bool:
        """Whether the figure meets its target."""
        if self.target is None:
            return True
        return (
            self.value <= self.target
            if self.is_upper_limit
            else self.value >= self.target
        )

    def line(self) -> str:
        """Return the row in Markdown."""
        times = ", ".join(
            f"{name} {'>' * (name in self.cut_off)}{seconds:.3g}"
            for name, seconds in self.seconds.items()
        )
        target = (
            ""
            if self.target is None
            else f"{'≤' if self.is_upper_limit else '≥'} {self.target:g}"
        )
        verdict = "" if self.holds else " **missed**"
        details = "; ".join(filter(None, [times, self.note]))
        cells = self.name, f"{self.value:.3g} {self.figure}", target + verdict, details
        return f"| {' | '.join(cells)} |"


def speedup(
    name: str, timings: dict[str, Timing], target: float | None, rtol: float = 1e-8
) -> Row:
    """Compare the first contestant, which must be accurate, with the fastest other."""
    (ours, timing), *peers = timings.items()
    if not timing.error <= rtol:
        raise SystemExit(f"{name}: {ours} has a true error of {timing.error:.1e}.")
    fastest, best = min(peers, key=lambda peer: peer[1].seconds)
    notes = [f"true error {timing.error:.0e}"] if timing.error else []
    notes += [
        f"{peer} reached only {t.error:.0e}"
        for peer, t in peers
        if t.error > rtol and not t.was_cut_off
    ]
    return Row(
        name,
        f"times faster than {fastest}{', at least' * best.was_cut_off}",
        best.seconds / timing.seconds,
        target,
        seconds={peer: t.seconds for peer, t in timings.items()},
        cut_off=[peer for peer, t in peers if t.was_cut_off],
        note=", ".join(notes),
    )


def save(rows: list[Row], path: Path) -> None:
    """Keep the rows of one benchmark, so that others can be run apart from it."""
    path.write_text(json.dumps([asdict(row) for row in rows]))


def load(path: Path) -> list[Row]:
    """Undo `save`."""
    return [Row(**row) for row in json.loads(path.read_text())]


def table(rows: list[Row]) -> str:
    """Return the results, and the time of each phase, in Markdown."""
    libraries = ", ".join(
        f"{name} {version(name)}"
        for name in ("numpy", "scipy", "numba", "scikit-learn", "dask")
    )
    # OPENBLAS_CORETYPE can halve the speed of BLAS, which flatters the library.
    kernels = {
        lib["architecture"] for lib in threadpool_info() if "architecture" in lib
    }
    lines = [
        f"{os.cpu_count()} cores, {platform.machine()}, "
        f"Python {platform.python_version()}, {libraries}. "
        f"BLAS kernels: {', '.join(sorted(kernels)) or 'unknown'}.",
        "",
        "| Benchmark | Result | Target | Seconds, and notes |",
        "|---|---|---|---|",
        *(row.line() for row in rows),
    ]
    if profiled := [row for row in rows if row.passes]:
        phases = list(profiled[0].passes)
        lines += [
            "",
            f"| Passes over A | {' | '.join(phases)} |",
            "|---" * (len(phases) + 1) + "|",
        ]
        for row in profiled:
            lines.append(
                f"| {row.name} | {' | '.join(f'{row.passes[p]:.0f}' for p in phases)} |"
            )
    return "\n".join(lines) + "\n"


def plot(rows: list[Row], path: Path) -> None:
    """Draw the time of every solver on the main workloads."""
    from matplotlib.figure import Figure

    rows = [row for row in rows if row.passes]
    if not rows:
        return
    figure = Figure(figsize=(8, 1.6 + 0.45 * len(rows)), layout="constrained")
    ax = figure.subplots()
    for index, (solver, marker) in enumerate(
        zip(rows[0].seconds, "*soD^vP", strict=True)
    ):
        colour = f"C{index}"
        for height, row in enumerate(rows):
            ax.plot(
                row.seconds[solver],
                height + 0.07 * (index - 3) * (index > 0),
                marker,
                color=colour,
                markersize=14 if index == 0 else 6,
                markerfacecolor="none" if solver in row.cut_off else colour,
            )
        ax.plot([], [], marker, color=colour, label=solver)
    ax.set_yticks(range(len(rows)), [row.name for row in rows])
    ax.set(
        xscale="log",
        xlabel="seconds to a true error of 1e-8 (hollow: cut off before that)",
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_xticks([0.5, 1, 2, 5, 10, 20])
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.invert_yaxis()
    ax.grid(color="0.9")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)
