"""SIGKILL at random times, in every long command, changes no bit of any result. `make kills` runs it."""

import tests.conftest  # noqa: F401  (its settings for BLAS and MPI must come before numpy)
