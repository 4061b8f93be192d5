import pytest
from mpi4py import MPI


@pytest.fixture
def folder(tmp_path):
    """The same on every rank."""
    return MPI.COMM_WORLD.bcast(tmp_path)
