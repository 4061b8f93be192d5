"""Metropolis steps, their adaptation, and convergence checks. No I/O and no MPI."""
