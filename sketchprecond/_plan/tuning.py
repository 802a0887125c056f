"""The constants that were tuned for speed and that several modules read.

A constant with one reader stands in that module, in a block that begins "Tuned for
speed". All that follows holds for those too.

A wrong one can cost time or memory, or turn a success into a warning. It cannot make a
certificate false. Only those for cross-validation reach an answer: they decide whether
a score is exact or an estimate, and how closely a fold is fitted.

Costs are in floating-point operations of a BLAS 3 routine. They are ratios that were
measured once, and not at run time, so that a seed determines the result.
"""


# Costs of work on A

#: Streaming one dense entry from memory.
READ = 18.0
#: Python's share of a step.
STEP_OVERHEAD = 1e7
#: Aᵀ(Ax) in one pass, as a multiple of reading A.
FUSED_PRODUCT = 1.3
#: A dense entry times one vector of a block.
BLOCK_ENTRY = 2.3
#: A sparse entry, and a row or a column, in a product.
SPARSE_ENTRY, SPARSE_LINE = 45.0, 80.0
#: The same for one vector of a block.
SPARSE_BLOCK_ENTRY, SPARSE_BLOCK_LINE = 12.0, 130.0
#: An entry of a sparse matrix's Gram matrix, and a product that goes into it.
SPARSE_GRAM_ENTRY, SPARSE_GRAM_PRODUCT = 144.0, 18.0
#: An operator's product, for each row and column. This is about the cost of an FFT, the
#: case in which a sketch pays least.
OPERATOR_LINE = 1000.0
#: Scheduling a Dask graph; loading a byte of a chunk; sending an entry of a sketch.
GRAPH_LATENCY, CHUNK_BYTE, SENT_ENTRY = 2e9, 60.0, 1080.0

# Costs of sketches and factorizations

#: A sparse sign sketch of a dense and of a sparse matrix, in reads.
DENSE_MIXING, SPARSE_MIXING = 5.0, 16.0
#: A `SharedSignSketch` of a dense matrix, in reads.
SHARED_MIXING = 1.7
#: Drawing a column of a sparse sign sketch, and an entry of a Gaussian one.
SIGN_COLUMN, GAUSSIAN_ENTRY = 5000.0, 800.0
#: Writing an entry of a sketch, and reading one to cut a smaller sketch from it.
SKETCH_ENTRY, CUT_ENTRY = 72.0, 54.0
#: Factorizations of size p, in units of p³.
CHOLESKY, EIGENVALUES, EIGENVECTORS = 0.45, 5.0, 12.0
#: In float32 the exact factor costs this share less, and needs this many more rounds of
#: refinement.
SINGLE_SAVING, SINGLE_ROUNDS = 0.45, 2.3

# When to upgrade

#: A matrix, and a block of vectors, with at most this many entries are left to NumPy.
#: Such a problem compiles nothing, and at an ordinary ν it is solved with no plan.
SMALL_ENTRIES, SMALL_VECTORS = 1 << 16, 1 << 13
#: Products start out with NumPy, and not a compiled kernel, for a narrow matrix with
#: fewer entries than this, and for any matrix with an eighth as many.
MODEST_ENTRIES = 1 << 23
#: The exact factor is built at once if it costs fewer steps than this, for a matrix
#: with entries and for an operator.
DIRECT_STEPS, OPERATOR_DIRECT_STEPS = 20, 5
#: The trial steps with the diagonal are skipped if a sample of rows predicts more steps
#: than this.
HARD_STEPS = 50
#: The rate is reviewed whenever the steps have grown by this factor, and have either
#: doubled or cost this much.
REVIEW_GROWTH, REVIEW_SPACING = 1.15, 2e8
#: An upgrade must cost at most this share of the steps that it replaces.
UPGRADE_MARGIN = 0.75
#: Predictions can be wrong, so an upgrade's set-up costs at most this many times the
#: steps so far. The factor is lower for an operator, whose products have an unknown
#: cost.
OUTLAY, OPERATOR_OUTLAY = 25.0, 1.5
#: The same factor for a survey, such as a pilot sketch, unless A is dense. Sparse data
#: and operators seldom have a small effective dimension.
PILOT_OUTLAY = 0.15
#: Without a ν to certify by, a sparse matrix or an operator is probed if factoring
#: costs more steps than this. The probe may take this share of that cost, and at most
#: this many steps.
PROBE_STEPS, PROBE_OUTLAY, MAX_PROBE_STEPS = 100, 0.5, 20_000
#: A probe's bound is reused where ν² differs by at most this factor.
MAX_PROBE_REUSE = 100.0

# Sizes of sketches

#: The fewest rows of a pilot, and of a planned sketch.
MIN_PILOT, MIN_SKETCH = 24, 16
#: Up to these sizes, a pilot is analysed, and a matrix is factored, without the threads
#: of BLAS. Those would go on spinning through the passes over A that follow.
SERIAL_PILOT, SERIAL_FACTOR = 768, 1024
#: The reserve, from which smaller sketches are cut, is sized so that factoring it would
#: cost this many steps: for a solve, for a preconditioner that goes to the user, and
#: for the paper's doubling.
RESERVE_STEPS, STANDALONE_RESERVE_STEPS, DOUBLING_RESERVE_STEPS = 17, 40, 100
#: The reserve and its factor may take this share of A's storage, or this many bytes if
#: that is more.
MEMORY_SHARE, MEMORY_FLOOR = 0.19, 1 << 26
#: With m = 6 d_e the condition number is about ((√6 + 1) / (√6 - 1))² = 5.7. Small
#: sketches fluctuate more, hence the extra rows. If m proves to be below 4.5 d_e, it is
#: doubled.
ROWS_PER_DIMENSION, EXTRA_ROWS, MIN_ROWS_PER_DIMENSION = 6, 8, 4.5
#: For a preconditioner that goes to the user, the pilot doubles up to this size, until
#: d_e is at most this share of its rows.
MAX_PILOT, PILOT_FILL = 1024, 0.7
#: Down to this ν, as a share of the Frobenius norm, Woodbury's formula in float32 still
#: preconditions. Below `GRAM_LIMIT` it certifies nothing, and ν alone must do that.
ROUGH_LIMIT = 6e-4


# Sparse factors

#: The cost of an entry of a sparse factor, to build it and in each solve, and the bytes
#: that it takes during the build.
FACTOR_ENTRY, SPARSE_SOLVE_ENTRY, FACTOR_BYTES = 300.0, 160.0, 60
#: A probe must lower log(error) by about this much. Its rate is first trusted after
#: this many steps.
PROBE_GAP, PROBE_TRIAL_STEPS = 20.0, 6
#: A preconditioner that goes to the user is first chosen after this many trial steps.
STANDALONE_TRIAL_STEPS = 8


# Steps and batches

#: Up to this many ν are factored one by one; more share an eigendecomposition.
MAX_SEPARATE_NUS = 3
#: Up to this many ν get a Cholesky factor each, if each ν has at least this many
#: columns.
MAX_GROUPS, MIN_GROUP_COLUMNS = 20, 64
#: A batch has at most this many columns, and about this many entries in its vectors.
MAX_BATCH, BATCH_ENTRIES = 512, 1 << 23
#: If ν is lost in rounding, the primal form of a wide problem needs a d by d factor.
#: That is built up to this d.
MAX_WIDE_SINGULAR = 2048


# Cross-validation

#: The solver would take about this many steps for a fold of dense, or sparse, data.
FOLD_STEPS, SPARSE_FOLD_STEPS = 25, 150
#: Random solves at a loose tolerance take about this many steps on dense data.
SAMPLING_STEPS = 8
#: Scores are exact if that costs at most this many times as much as estimates, or at
#: most this cost.
EXACT_PREMIUM, SMALL_COST = 2.0, 4e11
#: A sketch of this many rows shows whether a projection can stand in for dense data.
PROJECTION_ROWS = 768
#: By default, models that are only scored get this tolerance.
FOLD_RTOL, NEWTON_FOLD_RTOL, KERNEL_FOLD_RTOL = 1e-6, 1e-3, 1e-3

# The working copy

#: A product with the copy, relative to one with A: for one vector, and for each vector
#: of a block.
COPY_READ, COPY_BLOCK = 0.28, 0.55
#: A sparse sign sketch of the copy, and a `SharedSignSketch` of it, in reads of A.
COPY_MIXING, COPY_SHARED_MIXING = 2.2, 0.8
#: The copy is used if a round of steps leaves at most this share of the error, and if
#: the norm of its rounding errors is at most this multiple of ν.
MAX_ROUND_ERROR, MAX_COPY_ERROR = 2e-3, 4.0
#: A sample of this many rows shows whether the problem is easy. It is easy if at most
#: this many eigenvalues exceed the edge of a flat spectrum by this factor.
SAMPLE_ROWS, MAX_OUTLIERS, OUTLIER_FACTOR = 128, 3, 2.0

# Newton's method

#: A preconditioner is rebuilt once the weights have moved by this share. If there is no
#: ν to certify by, it is also rebuilt once any weight has fallen by this factor.
STALE_WEIGHTS, MAX_FALL = 1 / 3, 4.0

# Kernels

#: Computing an entry of a kernel, in reads of a stored one.
KERNEL_ENTRY = 50.0
#: The tiles of a kernel may take this share of the free memory. A Nyström approximation
#: may take this share of a preconditioner's room, since two copies exist while it
#: grows.
KERNEL_MEMORY_SHARE, NYSTROM_MEMORY_SHARE = 0.67, 0.7
#: The fewest and the most rows in a block by which a Nyström approximation grows.
MIN_PIVOT_BLOCK, MAX_PIVOT_BLOCK = 16, 200
#: The approximation stops growing once the remaining eigenvalues are about this
#: multiple of ν².
NYSTROM_LEVEL = 1.0
#: A kernel is factored exactly, at once, if that costs fewer steps than this.
KERNEL_DIRECT_STEPS = 42
