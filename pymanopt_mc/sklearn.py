"""Matrix completion as a scikit-learn imputer."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymanopt_mc.errors import is_integer, require
from pymanopt_mc.methods.complete import complete
from pymanopt_mc.sampling.frames import is_frame, to_pandas, unlabelled

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["LowRankImputer"]


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Fill NaN with a low-rank model. Observed cells, and all columns, are kept.

    `fit` learns the columns' factors. `transform` folds each row into them by itself, so a row's
    result does not depend on the rows that come with it.

    Args:
        rank: The rank of a named method; for "auto", the most components to use.
        method: Any method of `pymanopt_mc.complete`.
        tolerance: The relative residual at which to stop; None leaves it to the method.
        max_iterations: The most steps to take; None leaves it to the method.
        random_state: The seed of every random choice.
        method_options: Further options of the method, such as `{"standardize": True}`.

    Attributes:
        completion_: The fitted `Completion`.
        n_features_in_: The number of columns.
        feature_names_in_: Their names, if the data had them.
    """

    # Release 0.1 pickled no such attribute.
    _keeps_frames = False

    def __init__(
        self,
        rank: int | None = None,
        method: str = "auto",
        *,
        tolerance: float | None = None,
        max_iterations: int | None = None,
        random_state: Any = 0,
        method_options: dict[str, Any] | None = None,
    ) -> None:
        self.rank = rank
        self.method = method
        self.tolerance = tolerance
        self.max_iterations = max_iterations
        self.random_state = random_state
        self.method_options = method_options

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model to a table with NaN in its gaps; `y` is ignored."""
        limits = {"tolerance": self.tolerance, "max_iterations": self.max_iterations}
        options: dict[str, Any] = {name: each for name, each in limits.items() if each is not None}
        try:
            self.completion_ = complete(
                self._validate(X, reset=True),
                self.rank,
                method=self.method,
                random_state=self.random_state,
                **{"progress": False, **options, **(self.method_options or {})},
            )
        except BaseException:
            # Any of these would make scikit-learn take the imputer for fitted.
            for name in ("completion_", "n_features_in_", "feature_names_in_"):
                self.__dict__.pop(name, None)
            raise
        return self

    def transform(self, X: Any) -> Any:
        """Return a copy of `X` with its gaps filled: a DataFrame if it has more than numbers."""
        check_is_fitted(self)
        table = self._validate(X, reset=False)
        if is_frame(table):
            filled = self.completion_.fold_in(table).fill(table)
            given = to_pandas(X)
            return filled.set_axis(given.index) if is_frame(given) else filled
        gaps, filled = np.isnan(table).any(axis=1), table.copy()
        if gaps.any():
            filled[gaps] = self.completion_.fold_in(table[gaps]).fill(table[gaps])
        return filled

    def _validate(self, X: Any, *, reset: bool) -> Any:
        X = to_pandas(X)
        if reset:
            names = (self.method_options or {}).values()
            self._keeps_frames = (
                is_frame(X)
                and self.method == "auto"
                and (
                    _has_more_than_numbers(X)
                    or any(
                        isinstance(each, Mapping) and not all(map(is_integer, each))
                        for each in names
                    )
                )
            )
        if self._keeps_frames:
            validate_data(self, X, reset=reset, skip_check_array=True)
            frame = (
                X
                if is_frame(X)
                else pd.DataFrame(X, columns=getattr(self, "feature_names_in_", None))
            )
            # Each row is filled by itself, so its label must not count.
            return frame.set_axis(unlabelled(len(frame)))
        if is_frame(X):
            X = pd.DataFrame(_with_nan(X.to_numpy()), columns=X.columns, copy=False)
        elif isinstance(X, (np.ndarray, list)):
            X = _with_nan(np.asanyarray(X))
        dtypes = [np.float64, np.float32]
        return validate_data(self, X, reset=reset, dtype=dtypes, ensure_all_finite="allow-nan")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _has_more_than_numbers(frame: Any) -> bool:
    # Booleans beside numbers are numbers to scikit-learn, and give an array.
    kinds = {pd.api.types.infer_dtype(series.dropna().to_numpy()) for _, series in frame.items()}
    return not kinds <= {
        "integer",
        "floating",
        "mixed-integer-float",
        "decimal",
        "boolean",
        "empty",
        "complex",
    }


def _with_nan(array: NDArray[Any]) -> NDArray[Any]:
    """Put NaN in the gaps: scikit-learn would drop a mask, and refuse `pd.NA`."""
    if np.ma.isMaskedArray(array):
        return np.ma.filled(array.astype(np.float64), np.nan)
    return np.where(pd.isna(array), np.nan, array) if array.dtype == object else array
