"""Cholesky factorisation of block-sparse matrices."""
