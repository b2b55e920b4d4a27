"""Many small regressions at once, one for each measure, kept as sums over the controls."""

from dataclasses import dataclass

import numpy as np
import scipy  # Its submodules load at first use, which spares a global fit their import.

from frugal_cli.runtime.arrays import Array

# A spread under this share of the mean is rounding: the controls all had one value.
_MIN_RELATIVE_SD = 1e-6
_MIN_DOF = 1.0
# The smallest tail probability, which keeps z finite.
_MIN_TAIL = 1e-300
# The SDs of the two parts of a random shift: in SDs between people, and in the measure's own units.
Shift = tuple[float, Array | float]


def normal_score(lower_tail: Array) -> Array:
    return np.asarray(scipy.special.ndtri(np.maximum(lower_tail, _MIN_TAIL)))


@dataclass(frozen=True, eq=False)
class Observation:
    """One person. `rows` (measures, 1 + terms + 1) are 1, the terms, and the value, or NaN if there is none.

    `precisions` are relative to the average control's.
    """

    rows: Array
    precisions: Array

    @property
    def known(self) -> Array:
        return np.asarray(~np.isnan(self.rows[:, -1]))


@dataclass(frozen=True, eq=False)
class Regressions:
    """`products` are the weighted sums of the outer products of `counts` people's rows.

    The slopes of the standardised terms have a `ridge`, so a term that hardly varies among the controls
    widens the prediction, and does not break it.
    """

    products: Array
    counts: Array
    ridge: float

    def plus(self, person: Observation, sign: int = 1) -> "Regressions":
        rows = np.nan_to_num(person.rows) * person.known[:, None]
        products = np.einsum("m,ma,mb->mab", sign * person.precisions, rows, rows)
        return Regressions(self.products + products, self.counts + sign * person.known, self.ridge)

    def _solve(self, used: Array) -> tuple[Array, Array, Array, Array]:
        """On the `used` terms: the coefficients, their unscaled covariance, the residual sum and its dof."""
        gram = self.products[:, :-1, :-1] * (used[:, :, None] & used[:, None, :])
        moments, squares = self.products[:, :-1, -1] * used, self.products[:, -1, -1]
        inverse = np.linalg.inv(gram + np.diag([1e-12] + [self.ridge] * (used.shape[1] - 1)))
        slopes, hat = np.einsum("mab,mb->ma", inverse, moments), inverse @ gram
        residual = squares - np.einsum(
            "ma,ma->m", slopes, 2 * moments - np.einsum("mab,mb->ma", gram, slopes)
        )
        dof = self.counts - 2 * np.einsum("maa->m", hat) + np.einsum("mab,mba->m", hat, hat)
        return slopes, inverse, np.where(residual > _MIN_RELATIVE_SD**2 * squares, residual, 0), dof

    def predict(self, person: Observation, shift: Shift = (0, 0)) -> tuple[Array, Array, Array]:
        """The mean, scale and dof of a new person's predictive t (Crawford and Howell 1998), or NaN.

        A term that the person lacks is left out of the regression, so that its effect counts as spread.
        So does a random `shift`.
        """
        terms = person.rows[:, :-1]
        slopes, inverse, residual, dof = self._solve(~np.isnan(terms))
        # An adaptation has no intercept for a measure that the local controls lack.
        has_norm = (dof >= _MIN_DOF) & (residual > 0) & (self.products[:, 0, 0] > 1e-6)
        terms, dof = np.nan_to_num(terms), np.where(has_norm, dof, np.nan)
        variance = residual / dof * (1 / person.precisions + np.einsum("ma,mab,mb->m", terms, inverse, terms))
        variance = variance * (1 + shift[0] ** 2) + shift[1] ** 2
        return np.einsum("ma,ma->m", terms, slopes), np.sqrt(variance), dof

    def z_scores(self, person: Observation, shift: Shift = (0, 0)) -> Array:
        mean, scale, dof = self.predict(person, shift)
        t = (person.rows[:, -1] - mean) / scale
        return np.asarray(-np.sign(t) * normal_score(scipy.special.stdtr(dof, -np.abs(t))))

    def as_prior(self, worth: float) -> "Regressions":
        """For another scanner: the slopes, no intercept, and a variance that is `worth` so many people."""
        *_, residual, dof = self._solve(np.ones(self.products[:, 0, :-1].shape, bool))
        sums, share = self.products[:, 0], np.clip(worth / np.maximum(dof, 1e-9), 0, 1)
        centred = self.products - np.einsum("ma,mb,m->mab", sums, sums, 1 / np.maximum(sums[:, 0], 1e-9))
        centred[:, -1, -1] -= (1 - share) * residual
        return Regressions(centred, np.maximum(self.counts - 1 - (1 - share) * dof, 0), self.ridge)
