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
    value: float | None  # None if there was nothing to measure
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
        value = f"{self.value:.3g}" if isinstance(self.value, float) else self.value
        result = self.figure if value is None else f"{value} {self.figure}"
        cells = self.name, result, target + verdict, details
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


def plot(groups: dict[str, list[Row]], path: Path) -> None:
    """Draw how many times faster than its best peer each job is, group by group."""
    from matplotlib.figure import Figure

    races = {title: list(filter(_is_race, rows)) for title, rows in groups.items()}
    races = {title: rows for title, rows in races.items() if rows}
    heights = [len(rows) + 1 for rows in races.values()] or [1]
    figure = Figure(
        figsize=(8, 0.6 + 0.15 * sum(heights) + 0.45 * len(races)), layout="constrained"
    )
    axes = figure.subplots(
        len(heights), sharex=True, height_ratios=heights, squeeze=False
    )[:, 0]
    for ax, (title, rows) in zip(axes, races.items(), strict=False):
        rows.sort(key=lambda row: row.value)
        labels = [f"{row.name} · {row.figure.split(' than ')[1]}" for row in rows]
        colours = ["C0" if row.value >= 1 else "C3" for row in rows]
        places = range(len(rows))
        ax.barh(places, [row.value - 1 for row in rows], left=1, color=colours)
        ax.set_yticks(places, labels, fontsize=8)
        ax.set_title(title, loc="left", fontsize=10)
        ax.set(xscale="log", ylim=(-1, len(rows)), axisbelow=True)
        ax.set_xticks([0.3, 0.5, 1, 2, 5, 10, 20])
        ax.xaxis.set_major_formatter("{x:g}")
        ax.tick_params(axis="x", labelbottom=True, labelsize=8)
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.grid(axis="x", color="0.9")
    axes[-1].set_xlabel("times faster than the best peer")
    figure.savefig(path, dpi=100)


def _is_race(row: Row) -> bool:
    # These two are yardsticks, which do not do the same job.
    is_yardstick = row.figure.endswith(("the import", "one solve"))
    return row.figure.startswith("times faster than") and not is_yardstick
