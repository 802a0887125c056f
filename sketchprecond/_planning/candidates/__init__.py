"""The kinds of preconditioner that the planner may climb to, one to a file."""

from .base import Candidate, Need
from .exact import ExactCandidate
from .grid import GridCandidate
from .low_rank import LowRankCandidate
from .nystrom import NystromCandidate
from .sketch import SketchCandidate
from .sparse import SparseCandidate

CANDIDATES: list[type[Candidate]] = [
    SketchCandidate,
    ExactCandidate,
    SparseCandidate,
    LowRankCandidate,
    GridCandidate,
]
