"""A run's results, read back from its folder."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hpcpta.errors import InputError
from hpcpta.quantities import Matrix
from hpcpta.store.atomic import read_document
from hpcpta.store.chain_file import read_chains
from hpcpta.store.run_folder import RunFiles


@dataclass(frozen=True)
class Result:
    """The results in a run's `folder`."""

    folder: Path
    summary: dict[str, Any] = field(repr=False)  # the content of summary.json

    @property
    def finished(self) -> bool:
        """False for a run that is still going, or that stopped early and can be resumed."""
        return self.summary["finished"]

    @property
    def converged(self) -> bool:
        """Whether every parameter has its effective samples, and the chains agree."""
        return self.summary["converged"]

    @property
    def parameters(self) -> dict[str, dict[str, float]]:
        """Each parameter's quantiles and diagnostics."""
        return self.summary["parameters"]

    def draws(self, name: str) -> Matrix:
        """Read one parameter's draws.

        Args:
            name: That of a free parameter.
        Returns:
            An array of (chain, draw), without burn-in.
        Raises:
            KeyError: The run has no such parameter.
        """
        if name not in self.parameters:
            raise KeyError(name)
        return read_chains(RunFiles(self.folder).chains, [name])[name]


def load(folder: str | os.PathLike[str]) -> Result:
    """Read a run's results. It is safe while the run is going.

    Args:
        folder: The output folder of a run or a merge.
    Returns:
        The latest result that was written there.
    Raises:
        InputError: There is none, or it is from a later release.
    """
    files = RunFiles(Path(folder))
    if not files.summary.exists():
        raise InputError(f"{folder}: there is no summary.json here. Give the folder of a run that has made draws.")
    return Result(files.folder, read_document(files.summary))
