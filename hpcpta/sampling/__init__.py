"""Samplers as lists of moves, their adaptation, and convergence checks. No I/O and no MPI."""
