"""Cholesky factors and eigenvectors: by LAPACK, by ScaLAPACK, and batched in vector registers."""
