"""What incomplete Cholesky and multigrid share: nodes, blocks and triangular sweeps."""
