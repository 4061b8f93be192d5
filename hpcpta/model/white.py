"""The covariance of a pulsar's white noise, from its EFACs, EQUADs and ECORRs."""

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import sparse

from hpcpta.data.dictionary import WHITE_TERMS
from hpcpta.data.epochs import epochs_of
from hpcpta.data.pulsar import Pulsar, distinct
from hpcpta.model.functions import Function
from hpcpta.model.selection import selected
from hpcpta.model.tall_matrices import subtract_product
from hpcpta.quantities import Indices, Mask, Matrix, Vector

ABSENT = -1  # in place of the parameter index of a term that a backend lacks
MOST_DENSE_EPOCH_ENTRIES = 10_000  # TOAs x epochs. Up to this, a sparse product costs more to set up than it saves

WhiteIndices = Mapping[str, Mapping[str, int]]  # backend -> term, such as "efac" -> parameter index


@dataclass(frozen=True)
class WhiteCovariance:
    """A pulsar's white-noise covariance N = diag(variances) + U diag(epoch_variances) U', in s^2.

    U is `epochs`, (TOAs, epochs), with 1 for the TOAs of each epoch. Where epochs overlap, it holds combinations of
    such columns, so that U' diag(1/variances) U is always diagonal, and N has an inverse in closed form.
    """

    variances: Vector
    epochs: sparse.csr_array
    epoch_variances: Vector

    def block(self, rows: Indices, columns: Indices) -> Matrix:
        """Return these rows and columns of the white-noise covariance N, as a dense matrix."""
        block = np.where(rows[:, None] == columns, self.variances[columns], 0.0)
        if 0 < len(self.variances) * len(self.epoch_variances) <= MOST_DENSE_EPOCH_ENTRIES:
            epochs = self.epochs.toarray()
            block += epochs[rows] * self.epoch_variances @ epochs[columns].T
        elif len(self.epoch_variances):
            block += (self.epochs[rows] * self.epoch_variances @ self.epochs[columns].T).toarray()
        return block

    def whiten(self, columns: Matrix | sparse.csr_array) -> Matrix | sparse.csr_array:
        """Return W x for columns x of shape (TOAs, any), where W'W is the inverse of the white-noise covariance.

        W divides by each TOA's standard deviation, and takes a share of each epoch's weighted mean off its TOAs.
        """
        scaled = _scale_rows(self.variances**-0.5, columns)
        if len(self.epoch_variances):
            left, right = self._whitening_factors
            if sparse.issparse(scaled):
                return scaled - left @ (right @ scaled)
            subtract_product(scaled, left, right @ scaled)
        return scaled

    @cached_property
    def _whitening_factors(self) -> tuple[sparse.sparray, ...]:
        """Sparse A and B such that (I - A B) diag(variances)^-1/2 whitens the noise, ECORR included."""
        root = np.sqrt(1 + self._epoch_strengths())
        weighted_epochs = sparse.diags_array(self.variances**-0.5) @ self.epochs
        return (weighted_epochs * (self.epoch_variances / (root * (root + 1)))).tocsr(), weighted_epochs.T

    def solve(self, columns: Matrix | sparse.csr_array) -> Matrix | sparse.csr_array:
        """Return N^-1 x for the white-noise covariance N and columns x of shape (TOAs, any), by Woodbury's identity."""
        weighted = _scale_rows(1 / self.variances, columns)
        if len(self.epoch_variances):
            weighted -= self._woodbury_factor @ (self.epochs.T @ weighted)
        return weighted

    @cached_property
    def _woodbury_factor(self) -> sparse.csr_array:
        """The matrix A, (TOAs, epochs), in N^-1 = (I - A U') diag(1/variances)."""
        return sparse.csr_array(_scale_rows(1 / self.variances, self.epochs) * self._posterior_epoch_variances())

    def without_jitter(self, noise: Vector, rng: np.random.Generator) -> Vector:
        """Draw the part of these white-noise residuals that is not ECORR, given their total.

        A draw of both parts from their priors is shifted so that they sum to the total (Matheron's rule).
        """
        if not len(self.epoch_variances):
            return noise
        independent = np.sqrt(self.variances) * rng.standard_normal(len(self.variances))
        jitter = np.sqrt(self.epoch_variances) * rng.standard_normal(len(self.epoch_variances))
        return independent + self.variances * self.solve((noise - independent - self.epochs @ jitter)[:, None])[:, 0]

    def inverse_diagonal(self) -> Vector:
        """Return the diagonal of the inverse of the white-noise covariance."""
        return 1 / self.variances - self.epochs.power(2) @ self._posterior_epoch_variances() / self.variances**2

    def log_determinant(self) -> float:
        """Return ln det N of the white-noise covariance."""
        return float(np.log(self.variances).sum() + np.log1p(self._epoch_strengths()).sum())

    def draw(self, rng: np.random.Generator) -> Vector:
        """Draw white noise with this covariance: a residual in seconds for each TOA."""
        jitter = rng.normal(scale=np.sqrt(self.epoch_variances))
        return rng.normal(scale=np.sqrt(self.variances)) + self.epochs @ jitter

    def _posterior_epoch_variances(self) -> Vector:
        """Return the variance of each epoch's ECORR offset given its TOAs: 1 / (1/ecorr^2 + sum of 1/variance)."""
        return self.epoch_variances / (1 + self._epoch_strengths())

    def _epoch_strengths(self) -> Vector:
        """Return each epoch's ecorr^2 over the variance that its weighted mean would have without ECORR."""
        return self.epoch_variances * (self.epochs.power(2).T @ (1 / self.variances))


def _scale_rows(factors: Vector, columns: Matrix | sparse.csr_array) -> Matrix | sparse.csr_array:
    """Return a dense or sparse matrix with each row multiplied by its factor."""
    return sparse.diags_array(factors) @ columns if sparse.issparse(columns) else (factors * columns.T).T


class WhiteNoise:
    """One pulsar's TOAs, grouped by backend and by epoch, which give its white-noise covariance at any parameters."""

    def __init__(self, indices: WhiteIndices, pulsar: Pulsar, ecorrs: Sequence[tuple[int, Mask]] = ()) -> None:
        """Take the parameter indices of each backend's terms, and the index and the TOAs of each further ECORR."""
        backends, self._backend_of_toa = distinct(pulsar.white_backends)
        # (terms, backends), in the order of WHITE_TERMS: EFAC, t2equad, tnequad, ECORR.
        self._indices = np.array([[indices[backend].get(term, ABSENT) for backend in backends] for term in WHITE_TERMS])
        self._squared_errors = pulsar.errors_s**2
        ecorr_toas = [
            (index, self._backend_of_toa == backend)
            for backend, index in enumerate(self._indices[-1])
            if index != ABSENT
        ]
        ecorr_toas += ecorrs
        times_s = pulsar.epoch_times_s
        epochs = [(index, epoch) for index, toas in ecorr_toas for epoch in epochs_of(times_s, np.flatnonzero(toas))]
        self._ecorr_of_epoch = np.array([index for index, _ in epochs], dtype=np.intp)
        self._epochs = epoch_matrix([epoch for _, epoch in epochs], len(pulsar.toas_s))
        self._clusters = _overlapping_epochs(self._epochs)

    @property
    def ecorr_indices(self) -> list[int]:
        """The parameter indices of the ECORRs that have any epoch in this pulsar."""
        return np.unique(self._ecorr_of_epoch).tolist()

    def without(self, ecorr_indices: Collection[int]) -> tuple["WhiteNoise", sparse.csr_array, Indices]:
        """Split some ECORRs off the white noise.

        Returns the noise without them, their epochs as a basis (TOAs, epochs), and each epoch's parameter index.
        """
        is_removed = np.isin(self._ecorr_of_epoch, list(ecorr_indices))
        rest = copy.copy(self)
        rest._epochs = self._epochs[:, ~is_removed]
        rest._ecorr_of_epoch = self._ecorr_of_epoch[~is_removed]
        rest._clusters = _overlapping_epochs(rest._epochs)
        return rest, self._epochs[:, is_removed], self._ecorr_of_epoch[is_removed]

    def by_toa(self) -> tuple[Vector, Indices]:
        """Return each TOA's squared error, and the parameter indices of its EFAC, t2equad and tnequad as (3, TOAs)."""
        return self._squared_errors, self._indices[:3, self._backend_of_toa]

    def covariance(self, values: Vector, further_s2: Vector | None = None) -> WhiteCovariance:
        """Return the white-noise covariance at this full vector of parameters, with any further variance by TOA."""
        efac = values[self._indices[0]]
        t2equad_s2, tnequad_s2, _ = np.where(self._indices[1:] == ABSENT, 0, 100.0 ** values[self._indices[1:]])
        backend = self._backend_of_toa
        variances = toa_variance(efac[backend] ** 2, self._squared_errors, t2equad_s2[backend], tnequad_s2[backend])
        if further_s2 is not None:
            variances = variances + further_s2
        epoch_variances = 100.0 ** values[self._ecorr_of_epoch]
        if self._clusters and (variances > 0).all() and np.isfinite(epoch_variances).all():
            epochs = self._orthogonal_epochs(variances, epoch_variances)
            return WhiteCovariance(variances, epochs, np.ones(len(epoch_variances)))
        return WhiteCovariance(variances, self._epochs, epoch_variances)

    def _orthogonal_epochs(self, variances: Vector, epoch_variances: Vector) -> sparse.csr_array:
        """Return a root of the ECORR covariance whose columns are orthogonal under the weights 1/variances.

        For A = U sqrt(epoch_variances) that is A V, with V the eigenvectors of A' diag(1/variances) A. They are found
        for each cluster of overlapping epochs by itself.
        """
        scaled = (self._epochs * np.sqrt(epoch_variances)).tocsr()
        overlaps = (scaled.T @ (scaled / variances[:, None])).tocsr()
        rotations = []
        for cluster in self._clusters:
            rows, columns = (grid.ravel() for grid in np.broadcast_arrays(cluster[:, :, None], cluster[:, None, :]))
            blocks = overlaps[rows, columns].reshape(*cluster.shape, -1)
            rotations.append((np.linalg.eigh(blocks)[1].ravel(), rows, columns))
        entries, rows, columns = map(np.concatenate, zip(*rotations, strict=True))
        return scaled @ sparse.csr_array((entries, (rows, columns)), shape=overlaps.shape)


# Kernels compile this function. These words make the kernel cache follow this file.
def toa_variance(
    efac_squared: Vector | float,
    error_squared: Vector,
    t2equad_squared: Vector | float,
    tnequad_squared: Vector | float,
) -> Vector:
    """Return each TOA's white-noise variance without ECORR: efac^2 (error^2 + t2equad^2) + tnequad^2."""
    return efac_squared * (error_squared + t2equad_squared) + tnequad_squared


def epoch_matrix(epochs: Sequence[Indices], toa_count: int) -> sparse.csr_array:
    """Return the ECORR basis U as a sparse (TOAs, epochs) matrix, with 1 for the TOAs of each epoch."""
    members = np.concatenate([np.zeros(0, np.intp), *epochs])
    starts = np.cumsum([0, *map(len, epochs)])
    return sparse.csc_array((np.ones(len(members)), members, starts), shape=(toa_count, len(epochs))).tocsr()


def _overlapping_epochs(epochs: sparse.csr_array) -> list[Indices]:
    """Return the clusters of epochs that share TOAs, as one array (clusters, size) for each size of cluster.

    `epochs` is (TOAs, epochs). The list is empty if no TOA is in two epochs.
    """
    if np.diff(epochs.indptr).max() < 2:
        return []
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(epochs.T @ epochs, directed=False)[1]
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)
    return [order[sizes[labels[order]] == size].reshape(-1, size) for size in np.unique(sizes)]


def has_epochs(pulsar: Pulsar, selection: Function | Literal["backends"] | None = "backends") -> bool:
    """Return whether an ECORR would have any epoch to act on: in this selection, or by default in any one backend."""
    if isinstance(selection, str):
        groups = [pulsar.backends == backend for backend in distinct(pulsar.backends)[0]]
    else:
        groups = [selected(selection, pulsar)]
    return any(epochs_of(pulsar.epoch_times_s, np.flatnonzero(toas)) for toas in groups)
