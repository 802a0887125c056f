"""Count the correct digits on NIST's StRD linear regression sets."""

import argparse
import re
from pathlib import Path

import numpy as np
from scipy.linalg import lstsq

from sketchprecond import adaptive_ihs


def load(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return A, b and the certified coefficients of one file."""
    found = re.findall(r"^\s*B(\d+)\s+(\S+)", path.read_text(), re.MULTILINE)
    powers, certified = np.array(found, float).T
    data = np.loadtxt(path, skiprows=60)
    b, X = data[:, 0], data[:, 1:]
    A = X**powers if X.shape[1] == 1 else np.column_stack([np.ones(len(b)), X])
    return A, b, certified


def digits(x: np.ndarray, certified: np.ndarray) -> float:
    """Return the correct digits of the worst coefficient. NIST gives 15."""
    return -np.log10(max(np.max(np.abs(x / certified - 1)), 1e-15))


def main() -> None:
    """Print the digits of the default call and of `scipy.linalg.lstsq`."""
    parser = argparse.ArgumentParser("python -m benchmarks.nist", description=__doc__)
    parser.add_argument("folder", type=Path, help="holds Longley.dat and the others")
    paths = sorted(parser.parse_args().folder.glob("*.dat"))
    if not paths:
        parser.error("the folder holds no .dat file")
    print(f"{'':10}{'adaptive_ihs':>14}{'lstsq':>8}")
    for path in paths:
        A, b, certified = load(path)
        ours, theirs = (
            digits(x, certified) for x in (adaptive_ihs(A, b, 0).x, lstsq(A, b)[0])
        )
        print(f"{path.stem:10}{ours:14.1f}{theirs:8.1f}")


if __name__ == "__main__":
    main()
