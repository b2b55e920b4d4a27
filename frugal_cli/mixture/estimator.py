"""`OnlineMixture`: the mixture of `fit-reference` as a scikit-learn estimator."""

import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data
from threadpoolctl import threadpool_limits

from frugal_cli.mixture.incremental import IncrementalFit
from frugal_cli.mixture.maximisation import in_standard_order
from frugal_cli.mixture.model import FAMILIES
from frugal_cli.runtime.arrays import Array

_ROWS_AT_ONCE = 65_536


class OnlineMixture(DensityMixin, BaseEstimator):  # type: ignore[misc]
    """A mixture of Gaussian or multiple-scale t (MST) distributions, fitted by online EM.

    The density is f(x) = Σ_k π_k f_k(x). Each component has a mean μ_k and orthogonal axes. Along each axis
    it is a Gaussian, or a t with that axis's own degrees of freedom. Features are standardised inside, so
    their units do not matter. The estimator keeps a sample of up to 262,144 rows, and no more however many
    it sees.

    Parameters
    ----------
    n_components : int, default=8
        The number of components. One that keeps fewer than ``n_features + 1`` rows is dropped.
    model : {"mst", "gmm"}, default="mst"
        Multiple-scale t components, which resist outliers, or Gaussians with full covariances.
    random_state : int, RandomState or None, default=0
        Seeds the sample, the starts of EM and `sample`.

    Attributes
    ----------
    weights_ : ndarray of shape (n_components_,)
        π, largest first. A component's number can therefore change with `partial_fit`.
    means_ : ndarray of shape (n_components_, n_features)
        μ, in the features' units.
    covariances_ : ndarray of shape (n_components_, n_features, n_features)
        In the features' units. For MSTs these are scale matrices: the variance along an axis is ν/(ν − 2)
        times larger, or infinite.
    dof_ : ndarray of shape (n_components_, n_features), or None for Gaussians
        ν along each axis, the widest first, between 0.5 and 200.
    n_components_ : int
        The components that were not dropped.
    converged_ : bool
        Whether EM converged on the sample, when it last started afresh.
    n_iter_ : int
        The rounds of 32 steps that this took.
    n_samples_seen_ : int
        The rows given to `fit` and `partial_fit`.
    n_features_in_ : int
        The number of features.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had any.

    Notes
    -----
    The first use of each `model` with each number of features compiles for a few seconds. A row costs in
    proportion to the square of that number for Gaussians, and to its cube for MSTs. Log densities have
    float32's precision.

    References
    ----------
    Oudoumanessah, Lartizien, Dojat and Forbes (2023). Towards frugal unsupervised detection of subtle
    abnormalities in medical imaging. MICCAI.

    Cappé and Moulines (2009). On-line expectation–maximization algorithm for latent data models.
    J R Stat Soc B 71:593.

    Examples
    --------
    >>> import numpy as np
    >>> from frugal_cli import OnlineMixture
    >>> rng = np.random.default_rng(0)
    >>> mixture = OnlineMixture(n_components=2)
    >>> for centre in (0, 0, 0, 10):
    ...     mixture = mixture.partial_fit(rng.normal(centre, 1, (1000, 3)))
    >>> mixture.weights_.round(2)
    array([0.75, 0.25])
    >>> mixture.predict([[0, 0, 0], [9, 9, 9]])
    array([0, 1])
    """

    def __init__(self, n_components: int = 8, *, model: str = "mst", random_state: Any = 0) -> None:
        self.n_components = n_components
        self.model = model
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Forget what was learnt, and take every row of X through online EM.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Finite rows in any order, at least `n_components` of them and two. A memory map of floats is
            not copied.
        y : ignored

        Returns
        -------
        self : OnlineMixture
        """
        check_scalar(self.n_components, "n_components", numbers.Integral, min_val=1)
        if self.model not in FAMILIES:
            raise ValueError(f"model must be one of {FAMILIES}, not {self.model!r}.")
        rows = self._checked(X, reset=True, ensure_min_samples=max(2, self.n_components))
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        with threadpool_limits(1):
            self._fit = IncrementalFit(rows, self.n_components, self.model, seed)
        if not self._fit.converged:
            warnings.warn("Online EM was still improving. Try fewer components.", ConvergenceWarning, 2)
        return self._publish()

    def partial_fit(self, X: ArrayLike, y: object = None) -> Self:
        """Add a batch of rows to those already seen. All rows weigh alike, early or late.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The first batch must be large enough for `fit`. Later ones may have any size, and need not be
            shuffled. Thousands of rows at a time are the fastest.
        y : ignored

        Returns
        -------
        self : OnlineMixture
        """
        if not hasattr(self, "weights_"):
            return self.fit(X)
        self._fit.add(self._checked(X))
        return self._publish()

    def score_samples(self, X: ArrayLike) -> Array:
        """The log density of each row, in the features' own units.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        log_density : ndarray of shape (n_samples,)
        """
        standard = self._each_row(X, lambda rows: self._mixture.log_density(rows))
        return np.asarray(standard.astype(float) + self._fit.scaling.log_jacobian)

    def score(self, X: ArrayLike, y: object = None) -> float:
        """The mean of `score_samples`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : ignored

        Returns
        -------
        log_likelihood : float
        """
        return float(self.score_samples(X).mean())

    def proximity(self, X: ArrayLike) -> Array:
        """max over axes m of Σ_k t_k (ν_km + 1) / (ν_km + δ_km²): small for outliers.

        t are the responsibilities, δ the standardised distances along each component's axes, and ν is 0 for
        Gaussians. `frugal detect` maps its inverse. It is far less stable between fits than the density.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        proximity : ndarray of shape (n_samples,)
        """
        return self._each_row(X, lambda rows: self._mixture.proximity(rows)).astype(float)

    def predict_proba(self, X: ArrayLike) -> Array:
        """The probability that each component gave each row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        responsibilities : ndarray of shape (n_samples, n_components_)
        """
        return self._each_row(X, lambda rows: self._mixture.responsibilities(rows).T)

    def predict(self, X: ArrayLike) -> Array:
        """The most probable component of each row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        labels : ndarray of shape (n_samples,)
        """
        return self._each_row(X, lambda rows: self._mixture.responsibilities(rows).argmax(axis=0))

    def fit_predict(self, X: ArrayLike, y: object = None) -> Array:
        """`fit`, then `predict` the same rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        y : ignored

        Returns
        -------
        labels : ndarray of shape (n_samples,)
        """
        return self.fit(X).predict(X)

    def sample(self, n_samples: int = 1) -> tuple[Array, Array]:
        """Draw rows from the mixture.

        Parameters
        ----------
        n_samples : int, default=1

        Returns
        -------
        X : ndarray of shape (n_samples, n_features)
        labels : ndarray of shape (n_samples,)
            The component that gave each row.
        """
        check_is_fitted(self, "weights_")
        check_scalar(n_samples, "n_samples", numbers.Integral, min_val=1)
        rng = np.random.default_rng(check_random_state(self.random_state).randint(2**31 - 1))
        labels, scaling = rng.choice(self.n_components_, n_samples, p=self.weights_), self._fit.scaling
        return self._mixture.sample_from(labels, rng).T * scaling.spread + scaling.centre, labels

    def bic(self, X: ArrayLike) -> float:
        """The Bayesian information criterion, −2 log L + p log n for p free parameters. Lower is better.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        bic : float
        """
        scores = self.score_samples(X)
        return float(-2 * scores.sum() + self._mixture.free_parameters * math.log(len(scores)))

    def aic(self, X: ArrayLike) -> float:
        """Akaike's information criterion, −2 log L + 2p for p free parameters. Lower is better.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)

        Returns
        -------
        aic : float
        """
        return float(-2 * self.score_samples(X).sum() + 2 * self._mixture.free_parameters)

    def _checked(self, X: ArrayLike, *, reset: bool = False, **checks: int) -> Array:
        return np.asarray(validate_data(self, X, reset=reset, dtype=[np.float64, np.float32], **checks)).T

    def _each_row(self, X: ArrayLike, function: Callable[[Array], Array]) -> Array:
        check_is_fitted(self, "weights_")
        rows = self._checked(X)
        parts = (rows[:, start : start + _ROWS_AT_ONCE] for start in range(0, rows.shape[1], _ROWS_AT_ONCE))
        return np.concatenate([function(self._fit.scaling.apply(part)) for part in parts])

    def _publish(self) -> Self:
        mixture = self._mixture = in_standard_order(self._fit.em.mixture)
        scaling = self._fit.scaling
        self.weights_, self.dof_, self.n_components_ = mixture.weights, mixture.dof, mixture.components
        self.means_ = mixture.means * scaling.spread + scaling.centre
        self.covariances_ = mixture.scale_matrices * np.outer(scaling.spread, scaling.spread)
        self.converged_, self.n_iter_ = self._fit.converged, self._fit.rounds
        self.n_samples_seen_ = self._fit.sample.seen
        return self
