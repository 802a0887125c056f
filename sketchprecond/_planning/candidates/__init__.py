"""The kinds of preconditioner that the planner may climb to, one to a file."""

from .base import Candidate, Need
from .exact import ExactCandidate
from .sketch import SketchCandidate

CANDIDATES: list[type[Candidate]] = [
    SketchCandidate,
    ExactCandidate,
]

__all__ = ["CANDIDATES", "Candidate", "ExactCandidate", "Need", "SketchCandidate"]
