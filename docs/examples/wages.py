"""Absorb worker and firm effects, and estimate the return to tenure beside them."""

import numpy as np
import scipy.sparse as sp

from sketchprecond import adaptive_ihs

rng = np.random.default_rng(0)
workers, firms, years = 20_000, 2000, 8
moves = rng.integers(-10, 11, (workers, years)) * (rng.random((workers, years)) < 0.05)
moves[:, 0] = rng.integers(firms, size=workers)
worker, firm = np.arange(workers).repeat(years), moves.cumsum(axis=1).ravel() % firms
rows = np.arange(len(worker))
dummies = [
    sp.csr_array((np.ones(len(rows)), (rows, codes))) for codes in (worker, firm)
]
D = sp.hstack(dummies, format="csr")

effects = D @ rng.standard_normal(workers + firms)
X = np.column_stack([rng.random(len(rows)) + effects, rng.standard_normal(len(rows))])
wage = X @ [0.03, -0.01] + effects + 0.1 * rng.standard_normal(len(rows))

# One factor serves all three columns. What they leave gives the slopes, by the theorem
# of Frisch, Waugh and Lovell.
columns = np.column_stack([wage, X])
result = adaptive_ihs(D, columns, nu=0, rng=0)
assert result.converged
assert result.preconditioner_kind == "cholesky"
within = columns - D @ result.x
slopes = np.linalg.lstsq(within[:, 1:], within[:, 0])[0]
assert np.allclose(slopes, [0.03, -0.01], atol=0.003)
