"""Rank groups, gathering, failure and signals. The only importer of mpi4py."""
