"""Linear solves: the systems of ADMM, conjugate gradients, and a partial SVD."""
