"""The kinds of preconditioner. A new one is added here, and nowhere else."""

from .approximate_cholesky.kind import ApproximateCholesky
from .base import Preconditioner
from .diagonal import Diagonal
from .exact import Exact
from .grid.kind import Grid
from .incomplete_cholesky.kind import IncompleteCholesky
from .low_rank import LowRank
from .multigrid.kind import Multigrid
from .nystrom import Nystrom
from .sketch.kind import Sketch
from .sparse_cholesky.kind import SparseCholesky
from .vecchia.kind import Vecchia

#: Of two kinds with one `method`, the first that suits a Hessian is built.
KINDS: list[type[Preconditioner]] = [
    Diagonal,
    Sketch,
    SparseCholesky,
    Exact,
    ApproximateCholesky,
    IncompleteCholesky,
    Multigrid,
    LowRank,
    Grid,
    Vecchia,
    Nystrom,
]
