"""What is solved: the problem, its penalty, and the linear systems that it leads to."""

from .base import Arithmetic, ErrorNorm, Evidence, Iterate, Move, System
from .box import Box
from .coding import Coding
from .design import Design
from .dual import Dual
from .penalty import Penalty
from .primal import Primal
from .problem import Batch, Problem
from .regulariser import Regulariser
