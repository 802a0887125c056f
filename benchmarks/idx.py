"""Images in the IDX format of MNIST and Fashion-MNIST."""

import gzip
from pathlib import Path

import numpy as np

#: Where Debian's package dataset-fashion-mnist puts its files.
FASHION_MNIST = Path("/usr/share/datasets/fashion-mnist")


def _read(folder: Path, pattern: str) -> np.ndarray:
    files = sorted(path for path in folder.glob(pattern) if path.is_file())
    if not files:
        raise SystemExit(
            f"No file {pattern} in {folder}. Give a folder of MNIST-format IDX files, "
            "or install Debian's package dataset-fashion-mnist."
        )
    content = files[0].read_bytes()
    if content.startswith(b"\x1f\x8b"):
        content = gzip.decompress(content)
    if not content.startswith(b"\0\0\x08"):
        raise SystemExit(f"{files[0]} is not an IDX file of unsigned bytes.")
    shape = np.frombuffer(content, ">u4", count=content[3], offset=4)
    return np.frombuffer(content, np.uint8, offset=4 + 4 * len(shape)).reshape(shape)


def load_images(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the training images, as rows of values in [0, 1], and their labels."""
    images = _read(folder, "*train-images*")
    return images.reshape(len(images), -1) / 255, _read(folder, "*train-labels*")
