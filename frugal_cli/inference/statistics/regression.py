"""Least squares for one design on the subjects that each element has, and the algebra of contrasts."""

from dataclasses import dataclass

import numpy as np

from frugal_cli.inference.statistics.block_effects import BlockEffects
from frugal_cli.inference.statistics.sums import squares
from frugal_cli.runtime.arrays import Array

# A column is linearly dependent if its residual on the others is below this share of its norm.
_DEPENDENT = 1e-8
# FSL's files hold six or seven digits, so their columns depend on each other only this closely.
_NEARLY_DEPENDENT = 2e-6


@dataclass(frozen=True, eq=False)
class OlsFit:
    """The design's QR factorisation. Last axes run over elements, or have length 1 if nothing is missing.

    `basis` (columns, rows, ·) is Q on the `present` rows: the nuisance columns (0 where redundant), then the
    `rank` tested ones. `length` is R's last diagonal entry. The variance of the tested coordinates is
    Σ `weights` × residual², with Satterthwaite's `dof` under equal variances. An element is `usable` if its
    subjects determine both the effect and that variance. With `effects`, design and response are whitened.
    """

    present: Array
    basis: Array
    rank: int
    length: Array
    leverage: Array
    weights: Array
    residual_dof: Array
    dof: Array
    usable: Array
    effects: BlockEffects | None

    @property
    def tested(self) -> Array:
        """(rows, rank): the tested columns, adjusted for the others and orthonormal, on the first pattern."""
        return self.basis[-self.rank :, :, 0].T

    def split(self, response: Array) -> tuple[Array, Array, Array]:
        """The reduced model's residuals, their tested coordinates, and the full model's residuals."""
        response = self.effects.whiten(response, self.present) if self.effects else response
        reduced = response - _project(self.basis[: -self.rank], response)[1]
        along, fitted = _project(self.basis[-self.rank :], reduced)
        return reduced, along, reduced - fitted


def _project(basis: Array, values: Array) -> tuple[Array, Array]:
    """The coordinates of `values` (rows, elements), and their projection."""
    if basis.shape[2] == 1:
        along = basis[..., 0] @ values
        return along, basis[..., 0].T @ along
    along = np.einsum("kiv,iv->kv", basis, values)
    return along, np.einsum("kiv,kv->iv", basis, along)


@np.errstate(all="ignore")
def fit(
    nuisance: Array, tested: Array, present: Array, *, robust: bool, effects: BlockEffects | None = None
) -> OlsFit:
    """Gram–Schmidt with reorthogonalisation, for all patterns of `present` (rows, patterns) at once."""
    design, rank = np.hstack([nuisance, tested]), tested.shape[1]
    basis, independent = np.zeros((design.shape[1], *present.shape)), []
    for k, column in enumerate(design.T):
        own = column[:, None] * present
        left = effects.whiten(own, present) if effects else own
        for _ in range(2 if k else 0):
            left = left - _project(basis[:k], left)[1]
        length = np.sqrt(squares(left))
        independent.append(length > _DEPENDENT * np.sqrt(squares(own)))
        basis[k] = left * np.where(independent[-1], 1 / length, 0)
    leverage, influence = squares(basis), squares(basis[-rank:])
    residual_dof = dof = present.sum(axis=0) - np.sum(independent, axis=0)
    if effects and effects.fixed:
        leverage += (of_intercepts := effects.leverage(present))
        residual_dof = dof = residual_dof - np.rint(of_intercepts.sum(axis=0))
    alone = leverage > 1 - _DEPENDENT
    weights = present * (rank / residual_dof)
    usable = np.all(independent[-rank:], axis=0) & (residual_dof > 0)
    if robust or not present.all():
        # A group of one has no variance of its own.
        usable &= ~(alone & (influence > _DEPENDENT)).any(axis=0)
    if robust:
        weights = np.where(alone, 0, influence / (1 - leverage))
        dof = np.minimum(rank**2 / (weights * influence).sum(axis=0), residual_dof)
    return OlsFit(present, basis, rank, length, leverage, weights, residual_dof, dof, usable, effects)


def _unit_columns(matrix: Array) -> tuple[Array, Array]:
    largest = np.abs(matrix).max(axis=0, initial=0)
    largest[largest == 0] = 1
    lengths = np.maximum(np.linalg.norm(matrix / largest, axis=0), 1)
    return matrix / largest / lengths, largest * lengths


def spans(matrix: Array, others: Array, *, rounded: bool = False) -> bool:
    """Whether every column of `others` is a combination of those of `matrix`, which may be `rounded`."""
    basis, wanted = np.linalg.qr(_unit_columns(matrix)[0])[0], _unit_columns(others)[0]
    left = np.linalg.norm(wanted - basis @ (basis.T @ wanted), axis=0).max()
    return bool(left < (_NEARLY_DEPENDENT if rounded else 1e-12))


def dependent_columns(design: Array) -> list[int]:
    """The columns that take part in some linear dependence; none if the design has full rank."""
    _, values, axes = np.linalg.svd(_unit_columns(design)[0], full_matrices=len(design) < design.shape[1])
    null_space = axes[np.count_nonzero(values > _NEARLY_DEPENDENT) :]
    return list(map(int, np.flatnonzero(np.linalg.norm(null_space, axis=0) > 1e-4)))


def partition(design: Array, contrast: Array) -> tuple[Array, Array]:
    """Partition a design into tested columns, with coefficients `contrast` (q, p) · β, and nuisance ones."""
    scaled, lengths = _unit_columns(design)
    rows, sizes = _unit_columns((contrast / lengths).T)
    null_space = np.linalg.svd(rows.T)[2][len(contrast) :]
    return scaled @ np.linalg.pinv(rows.T) / sizes, scaled @ null_space.T
