"""Matrix completion as a scikit-learn imputer."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymanopt_mc.errors import is_integer, require
from pymanopt_mc.methods.complete import complete
from pymanopt_mc.sampling.convert import as_table
from pymanopt_mc.sampling.dtypes import Holds, decoded, holds, is_plain
from pymanopt_mc.sampling.frames import is_frame, to_pandas, unlabelled, with_fills

require("sklearn", "sklearn")

from sklearn import get_config  # noqa: E402
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["LowRankImputer"]


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Fill NaN with a low-rank model. Observed cells, and all columns, are kept.

    `fit` learns the columns' factors. `transform` folds each row into them by itself, so a row's
    result does not depend on the rows that come with it. For that reason no units or times are
    looked for, unless `method_options` has `unit`, `time` or `ordered`.

    Args:
        rank: As in `pymanopt_mc.complete`: a named method's rank, or for "auto" the most
            components to use. None leaves it to the method.
        method: Any method of `pymanopt_mc.complete`.
        tolerance: The relative residual at which to stop; None leaves it to the method.
        max_iterations: The most steps to take; None leaves it to the method.
        random_state: The seed of every random choice.
        method_options: Further options of the method, such as `{"standardize": True}`.

    Attributes:
        completion_: The fitted `Completion`.
        n_features_in_: The number of columns.
        feature_names_in_: Their names, if the data had them.

    Example:
        >>> imputer = LowRankImputer(1, "a-r3mc").fit([[1, 2], [2, 4], [3, 6]])
        >>> imputer.transform([[4, np.nan]]).round()
        array([[4., 8.]])
    """

    # Whether the model is given frames, and whether their fills are all numbers. Pickles of earlier
    # releases lack these.
    _keeps_frames = _gives_arrays = False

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
        """Fit the model.

        Args:
            X: An array with NaN in its gaps, or a table from pandas, Polars or Arrow. Under "auto"
                a table may have text, categories and booleans.
            y: Ignored.

        Returns:
            The imputer.

        Raises:
            ValueError: For what `pymanopt_mc.complete` refuses. The imputer is then not fitted.
        """
        limits = {"tolerance": self.tolerance, "max_iterations": self.max_iterations}
        options: dict[str, Any] = {name: each for name, each in limits.items() if each is not None}
        if self.method == "auto" and not self._relates_rows:
            options |= {"unit": None, "time": None}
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
        """Fill the gaps of some rows.

        Args:
            X: Rows with the columns that were fitted, in the same order.

        Returns:
            A filled copy. It is an array if the fitted table held only numbers, booleans and
            categories of numbers, and otherwise a table of the type of `X`. Categories and booleans
            are filled with their own levels.

        Raises:
            NotFittedError: Before `fit`.
            ValueError: If the columns are not those that were fitted.
        """
        check_is_fitted(self)
        table = self._validate(X, reset=False)
        if is_frame(table):
            return self._as_given(self.completion_.fold_in(table).fill(table), X)
        gaps, filled = np.isnan(table).any(axis=1), table.copy()
        if gaps.any():
            filled[gaps] = self.completion_.fold_in(table[gaps]).fill(table[gaps])
        return filled

    @property
    def _relates_rows(self) -> bool:
        options = self.method_options or {}
        return any(options.get(name) for name in ("unit", "time", "ordered"))

    def _as_given(self, filled: pd.DataFrame, X: Any) -> Any:
        if self._gives_arrays:
            return as_table(filled)
        if not is_frame(given := to_pandas(X)):
            return filled
        # scikit-learn keeps the columns' types only if it gets the container that was asked for.
        asked = getattr(self, "_sklearn_output_config", {}).get("transform")
        if is_frame(X) or (asked or get_config()["transform_output"]) == "pandas":
            return filled.set_axis(given.index if is_frame(X) else pd.RangeIndex(len(given)))
        gaps = given.isna().to_numpy() & filled.notna().to_numpy()
        places = np.flatnonzero(gaps.any(axis=0)).tolist()
        return with_fills(X, given, {j: _values(filled.iloc[gaps[:, j], j]) for j in places})

    def _validate(self, X: Any, *, reset: bool) -> Any:
        # scikit-learn refuses a Series, as it could be a row or a column.
        X = X if len(getattr(X, "shape", ())) == 1 else to_pandas(X)
        if reset:
            self._keeps_frames = self._gives_arrays = False
            if is_frame(X) and self.method == "auto":
                self._choose_form(X)
        if self._keeps_frames:
            validate_data(self, X, reset=reset, skip_check_array=True)
            frame = (
                X
                if is_frame(X)
                else pd.DataFrame(X, columns=getattr(self, "feature_names_in_", None))
            )
            # A row that is filled by itself has no use for its label.
            has_labels = any(frame.index.names) and frame.index.is_unique
            return (
                frame
                if self._relates_rows and has_labels
                else frame.set_axis(unlabelled(len(frame)))
            )
        if is_frame(X):
            X = pd.DataFrame(_with_nan(X.to_numpy()), columns=X.columns, copy=False)
        elif isinstance(X, (np.ndarray, list)):
            X = _with_nan(np.asanyarray(X))
        dtypes = [np.float64, np.float32]
        return validate_data(self, X, reset=reset, dtype=dtypes, ensure_all_finite="allow-nan")

    def _choose_form(self, frame: pd.DataFrame) -> None:
        options = self.method_options or {}
        names_columns = any(
            isinstance(each, Mapping) and not all(map(is_integer, each))
            for each in options.values()
        )
        names_columns |= bool(options.get("unit") or options.get("time"))
        others = [decoded(each) for _, each in frame.items() if not is_plain(each.dtype)]
        self._keeps_frames = names_columns or any(holds(x) is not Holds.NUMBERS for x in others)
        self._gives_arrays = not names_columns and all(map(_is_numeric, others))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _is_numeric(series: Any) -> bool:
    """Whether scikit-learn takes a column for numbers, as it does booleans."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return bool(series.count()) and _is_numeric(pd.Series(series.cat.categories))
    return holds(series) in (Holds.NUMBERS, Holds.BOOLEANS)


def _values(series: Any) -> NDArray[Any]:
    return np.asarray(series.to_numpy(np.float64 if series.dtype.kind == "f" else object))


def _with_nan(array: NDArray[Any]) -> NDArray[Any]:
    """Put NaN in the gaps: scikit-learn would drop a mask, and refuse `pd.NA`."""
    if np.ma.isMaskedArray(array):
        return np.ma.filled(array.astype(np.float64), np.nan)
    return np.where(pd.isna(array), np.nan, array) if array.dtype == object else array
