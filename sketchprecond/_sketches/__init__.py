"""Random embeddings, one kind to a file."""

from .base import Sketch
from .gaussian import GaussianSketch
from .shared_sign import SharedSignSketch
from .sparse_sign import SparseSignSketch
from .srht import SRHT
from .transform import fwht

KINDS: dict[str, type[Sketch]] = {
    "sparse_sign": SparseSignSketch,
    "srht": SRHT,
    "gaussian": GaussianSketch,
}
