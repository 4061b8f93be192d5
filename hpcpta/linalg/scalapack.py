"""Matrices spread block-cyclically over a rank group: ScaLAPACK, through petsc4py and slepc4py."""

import math
from importlib import import_module
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hpcpta.errors import InputError
from hpcpta.linalg.lapack import LapackSolver
from hpcpta.linalg.solver import Entries, Solver
from hpcpta.parallel.ranks import Ranks
from hpcpta.quantities import Indices, Matrix, Vector

BLOCK = 128
PANEL = 64
NOT_POSITIVE = 76  # PETSc's code for an error in an external library
HOW_TO_INSTALL = (
    "Run `make install` in hpcpta's source folder, or see docs/install.md for a cluster's own PETSc. "
    "Or do without: keep ranks_per_chain = 1, and run loglike, fit and simulate on one rank."
)


def start(package: str, group: Ranks) -> Any:
    """Import, check and return the module `PETSc` or `SLEPc`. Raises InputError if it is missing or unfit.

    PETSc is initialised on this rank alone, so that groups never wait for one another.
    """
    try:
        with group.split(group.rank) as alone:
            import_module("petsc4py").init(["hpcpta", "-no_signal_handler"], comm=alone.comm.Dup())
        module = import_module(f"{package.lower()}4py.{package}")
    except ImportError as error:
        problem = f"a matrix shared by {group.size} ranks needs {package.lower()}4py ({error})"
        raise InputError(f"{problem}. {HOW_TO_INSTALL}") from None
    threadpool_limits(1)  # PETSc may have brought a BLAS of its own
    if package == "PETSc" and (scalar := np.dtype(module.ScalarType)) != np.float64:
        problem = f"this PETSc was built for {scalar} numbers, and hpcpta needs its real, double-precision build"
        raise InputError(f"{problem}. {HOW_TO_INSTALL}")
    if package == "PETSc" and not module.Sys.hasExternalPackage("scalapack"):
        raise InputError(f"this PETSc was built without ScaLAPACK. {HOW_TO_INSTALL}")
    return module


def grid_height(ranks: int) -> int:
    """Return the count of rows of the most nearly square process grid that uses all these ranks."""
    return max(height for height in range(1, math.isqrt(ranks) + 1) if ranks % height == 0)


class ScalapackSolver:
    """The solver for a group of ranks, each of which computes and holds only its own blocks of the matrix."""

    def __init__(self, size: int, group: Ranks) -> None:
        self._petsc = group.agree(lambda: start("PETSc", group))
        self._group, self._size = group, size
        # PETSc's ScaLAPACK matrices go wrong unless the ranks divide both sizes. The padding is an identity block.
        self._padded = self._pad(size)
        self._block = min(BLOCK, max(1, self._padded // (2 * group.size)))
        self._matrix = self._create(self._padded)

    def inverse_form(self, matrix: Entries, sides: Entries, count: int) -> tuple[float, Matrix] | None:
        """Return ln det C and R' C^-1 R for `count` columns R, or None if C is not positive definite or not finite."""
        if not self._fill(matrix, lower_only=True):
            return None
        order = self._petsc.IS().createStride(0, comm=self._group.comm)
        try:
            self._matrix.factorCholesky(order)
        except self._petsc.Error as error:
            if error.ierr != NOT_POSITIVE:
                raise
            return None
        finally:
            order.destroy()
        diagonal = self._matrix.getDiagonal()
        log_determinant = 2 * self._group.sum(float(np.log(diagonal.getArray(readonly=True)).sum()))
        diagonal.destroy()
        return (log_determinant, self._solve(sides, count)) if math.isfinite(log_determinant) else None

    def root_times(self, matrix: Entries, vector: Vector) -> Vector:
        """Return the symmetric square root of a positive semi-definite matrix, times the vector."""
        slepc = self._group.agree(lambda: start("SLEPc", self._group))
        # A padding of zeros adds nothing to the root, whatever it mixes with.
        if not self._fill(matrix, lower_only=False, padding=0.0):
            raise ValueError("the matrix is not finite")
        problem = slepc.EPS().create(self._group.comm)
        problem.setOperators(self._matrix)
        problem.setProblemType(slepc.EPS.ProblemType.HEP)
        problem.setType("scalapack")
        problem.setDimensions(self._padded)
        problem.solve()
        eigenvector, given = self._matrix.createVecs()
        first, last = given.getOwnershipRange()
        given.setArray(np.pad(vector, (0, self._padded - self._size))[first:last])
        result = np.zeros(self._padded)
        for index in range(self._padded):
            weight = math.sqrt(max(problem.getEigenpair(index, eigenvector).real, 0)) * eigenvector.dot(given)
            result[first:last] += weight * eigenvector.getArray(readonly=True)
        for part in (eigenvector, given, problem):
            part.destroy()
        return self._group.sum(result)[: self._size]

    def close(self) -> None:
        """Free the matrix's memory."""
        self._matrix.destroy()

    def _pad(self, size: int) -> int:
        return -(-size // self._group.size) * self._group.size

    def _create(self, columns: int) -> Any:
        options = self._petsc.Options()
        options["mat_scalapack_grid_height"] = grid_height(self._group.size)
        options["mat_scalapack_block_sizes"] = f"{self._block},{self._block}"
        matrix = self._petsc.Mat().create(self._group.comm)
        matrix.setSizes((self._padded, columns))
        matrix.setType("scalapack")
        matrix.setUp()
        return matrix

    def _owned(self, matrix: Any) -> tuple[Indices, Indices]:
        sets = matrix.getOwnershipIS()
        rows, columns = (np.array(each.getIndices(), dtype=np.intp) for each in sets)
        for each in sets:
            each.destroy()
        return rows, columns

    def _set(self, matrix: Any, rows: Indices, columns: Indices, entries: Matrix) -> None:
        if entries.size:
            # petsc4py would read a transposed view in the order of its memory.
            indices = (each.astype(self._petsc.IntType) for each in (rows, columns))
            matrix.setValues(*indices, np.ascontiguousarray(entries))

    def _fill(self, matrix: Entries, lower_only: bool, padding: float = 1.0) -> bool:
        """Compute this rank's own blocks. False if any rank meets an entry that is not finite."""
        self._matrix.setUnfactored()
        self._matrix.zeroEntries()
        rows, columns = self._owned(self._matrix)
        for index in np.intersect1d(rows[rows >= self._size], columns):
            self._matrix.setValue(index, index, padding)
        rows, columns, finite = rows[rows < self._size], columns[columns < self._size], True
        for first in range(0, len(columns), PANEL):
            panel = columns[first : first + PANEL]
            below = rows[rows >= panel[0]] if lower_only else rows
            if len(below):
                entries = matrix(panel, below).T
                finite = finite and math.isfinite(entries.sum())
                self._set(self._matrix, below, panel, entries)
        self._matrix.assemble()
        return not self._group.sum(not finite)

    def _solve(self, sides: Entries, count: int) -> Matrix:
        given, solved = self._create(self._pad(count)), self._create(self._pad(count))
        rows, columns = self._owned(given)
        rows, columns = rows[rows < self._size], columns[columns < count]
        self._set(given, rows, columns, sides(rows, columns))
        given.assemble()
        solved.assemble()
        self._matrix.matSolve(given, solved)
        by_rows = solved.convert("dense", self._petsc.Mat())
        rows = np.arange(*by_rows.getOwnershipRange())
        real = rows < self._size
        part = sides(rows[real], np.arange(count)).T @ by_rows.getDenseArray()[real, :count]
        for matrix in (given, solved, by_rows):
            matrix.destroy()
        form = self._group.sum(part)
        return (form + form.T) / 2


def solver_for(size: int, group: Ranks) -> Solver:
    """Return a solver that spreads a matrix over the group: LAPACK for one rank, and ScaLAPACK for several."""
    return LapackSolver(size) if group.size == 1 else ScalapackSolver(size, group)
