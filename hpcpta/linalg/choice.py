"""The solver that suits a group of ranks."""

from hpcpta.linalg.lapack import LapackSolver
from hpcpta.linalg.scalapack import ScalapackSolver
from hpcpta.linalg.solver import Solver
from hpcpta.parallel.ranks import Ranks


def solver_for(size: int, group: Ranks) -> Solver:
    return LapackSolver(size) if group.size == 1 else ScalapackSolver(size, group)
