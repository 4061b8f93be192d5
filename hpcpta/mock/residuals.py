"""Draws residuals from a model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from hpcpta.data.pulsar import Pulsar
from hpcpta.likelihood.dense.covariance import ArrayCovariance, PulsarCovariance, process_covariance
from hpcpta.likelihood.eigenmodes import are_alike
from hpcpta.linalg.lapack import LapackSolver, eigenpairs
from hpcpta.linalg.solver import Solver
from hpcpta.mock.schedule import stream
from hpcpta.model.array import Model
from hpcpta.model.delays import Delays
from hpcpta.model.process import Process
from hpcpta.model.timing import quadratic
from hpcpta.quantities import Matrix, Vector

QUADRATIC_S = 1e-5  # the size of the random quadratics
MAX_HARMONIC = 1000


def by_eigenvectors(model: Model, values: Vector, blanks: Sequence[Pulsar], seed: int, solver: Solver) -> list[Pulsar]:
    """The paper's way: from the eigendecomposition of the whole covariance."""
    normals = stream(seed, 1).standard_normal(model.toa_count)
    if isinstance(solver, LapackSolver) and are_alike(model, values, blanks):
        parts = list(_alike_root_times(model, values, blanks[0], normals.reshape(len(blanks), -1)))
    else:
        covariance = ArrayCovariance(model.pulsars, model.commons, blanks)
        parts = np.split(solver.root_times(covariance.at(values), normals), covariance.starts[1:-1])
    parts = [each + Delays(own.delays, b).at(values) for each, own, b in zip(parts, model.pulsars, blanks, strict=True)]
    return [_observed(blank, parts[index], stream(seed, 2, index)) for index, blank in enumerate(blanks)]


def _alike_root_times(model: Model, values: Vector, blank: Pulsar, normals: Matrix) -> Matrix:
    """The same root of Gamma (x) K + I (x) N, which falls into blocks g K + N for Gamma's eigenvalues g."""
    [common], toas = model.commons, np.arange(len(blank.toas_s))
    kernel = process_covariance(common.process, [blank]).at(values)(toas, toas)
    noise = PulsarCovariance(model.pulsars[0], blank).at(values)(toas, toas)
    strengths, sky = linalg.eigh(common.matrix(values))
    rows = sky.T @ normals
    if np.array_equal(noise, noise[0, 0] * np.eye(len(toas))):  # then all blocks have the eigenvectors of K
        powers, vectors = eigenpairs(kernel)
        return sky @ (rows @ vectors * np.sqrt((np.outer(strengths, powers) + noise[0, 0]).clip(0))) @ vectors.T
    for strength, row in zip(strengths, rows, strict=True):
        powers, vectors = eigenpairs(strength * kernel + noise)
        row[:] = vectors @ (np.sqrt(powers.clip(0)) * (row @ vectors))
    return sky @ rows


class Synthesis:
    """The cheap way, one pulsar at a time: a sum of waves with random coefficients.

    It is exact for a harmonic spectrum. A continuous one has waves up to twice the Nyquist frequency of the best
    sampled pulsar, or MAX_HARMONIC/T, and what power lies above is added as white noise.
    """

    def __init__(self, model: Model, values: Vector, seed: int) -> None:
        self._model, self._values, self._seed = model, values, seed
        self._harmonics = min(MAX_HARMONIC, max(30, *(pulsar.metadata.toa_count for pulsar in model.pulsars)))
        self._commons = []
        for number, common in enumerate(model.commons):
            process = self._refined(common.process)
            eigenvalues, vectors = linalg.eigh(common.matrix(values))
            root = vectors * np.sqrt(np.where(eigenvalues > 1e-12, eigenvalues, 0)) @ vectors.T
            normals = stream(seed, 3, number).standard_normal((len(root), 2 * len(process.grid)))
            self._commons.append((process, root @ normals))

    def pulsar(self, index: int, blank: Pulsar) -> Pulsar:
        own, rng = self._model.pulsars[index], stream(self._seed, 2, index)
        noise = own.white_noise(blank).covariance(self._values).draw(rng) + Delays(own.delays, blank).at(self._values)
        for process, normals in self._commons:
            noise += self._waves(process, blank, normals[index], rng)
        for process in map(self._refined, own.processes):
            noise += self._waves(process, blank, rng.standard_normal(2 * len(process.grid)), rng)
        return _observed(blank, noise, rng)

    def _refined(self, process: Process) -> Process:
        return replace(process, grid=process.basis.grid(self._harmonics)) if process.basis.continuous else process

    def _waves(self, process: Process, blank: Pulsar, normals: Vector, rng: np.random.Generator) -> Vector:
        grid = process.grid
        columns = process.basis.columns(grid, blank) * process.basis.sampled_weights(blank.radio_mhz, self._values)
        waves = columns @ (np.sqrt(process.variances(self._values)) * normals)
        if grid.continuous:
            edge = grid.frequencies[-1] + grid.widths[-1] / 2
            above = process.spectrum.variance_above(edge, self._values[process.indices])
            waves += rng.normal(0, np.sqrt(above), len(waves))
        return waves


def _observed(blank: Pulsar, noise: Vector, rng: np.random.Generator) -> Pulsar:
    return replace(blank, residuals_s=noise + quadratic(blank.toas_s) @ rng.normal(0, QUADRATIC_S, 3))
