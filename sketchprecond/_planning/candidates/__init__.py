"""The kinds of preconditioner that the planner may climb to, one to a file."""

from .base import Candidate, Need
from .exact import ExactCandidate
from .low_rank import LowRankCandidate
from .nystrom import NystromCandidate
from .sketch import SketchCandidate
from .sparse import SparseCandidate

CANDIDATES: list[type[Candidate]] = [
    SketchCandidate,
    ExactCandidate,
    SparseCandidate,
    LowRankCandidate,
]

__all__ = [
    "CANDIDATES",
    "Candidate",
    "ExactCandidate",
    "LowRankCandidate",
    "Need",
    "NystromCandidate",
    "SketchCandidate",
    "SparseCandidate",
]
