"""Rubin's rules, which join the analyses of several drawn copies of a table."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from pymanopt_mc.linalg.arrays import Vector

if TYPE_CHECKING:
    import pandas as pd


def pool(results: Iterable[Any]) -> "pd.DataFrame":
    """Join the analyses of the copies from `Completion.draws`, by Rubin's rules.

    The variance is W + (1 + 1/m) B, where W is the mean squared standard error of the m results and
    B the variance of their estimates. The degrees of freedom are those of Barnard and Rubin (1999).

    Args:
        results: Two or more, one for each copy. Each is a fitted statsmodels result, or any object
            with `params`, `bse` and perhaps `df_resid`, or a pair (estimates, standard errors) of
            numbers, arrays or Series. Without `df_resid` the sample counts as large. Terms with
            names are paired by name.

    Returns:
        A row for each term: its `estimate` and `std_error`, the ends `low` and `high` of its 95%
        interval, the `degrees_of_freedom` of its t distribution, and `missing_information`, the
        fraction of the information on it that the gaps have cost.

    Raises:
        ValueError: If there are fewer than two results, their terms differ, or a number is not
            finite or a standard error is negative.
        TypeError: If a result has neither of those forms.

    Example:
        >>> pooled = mc.pool([(1.0, 0.3), (1.2, 0.3), (1.4, 0.3)])
        >>> pooled[["estimate", "std_error", "degrees_of_freedom"]].round(2)
           estimate  std_error  degrees_of_freedom
        0       1.2       0.38               14.45
    """
    import pandas as pd
    from scipy.special import stdtrit

    read = [_read(result, place) for place, result in enumerate(results)]
    if (m := len(read)) < 2:
        raise ValueError(f"pool needs the results of at least two copies, but got {m}")
    terms = read[0][0].index
    for place, (own, _) in enumerate(read):
        is_reordered = terms.is_unique and len(own) == len(terms) and terms.isin(own.index).all()
        if not (own.index.equals(terms) or is_reordered):
            raise ValueError(
                f"result {place} has the terms {own.index.tolist()}, and the first has "
                f"{terms.tolist()}; fit the same model to each copy"
            )
    estimates, errors = np.array([x if x.index.equals(terms) else x.loc[terms] for x, _ in read]).T
    within, between = np.mean(errors**2, axis=1), (1 + 1 / m) * np.var(estimates, axis=1, ddof=1)
    total, estimate = within + between, estimates.mean(axis=1)
    lost = between / np.where(total > 0, total, 1.0)
    freedom = _freedom(lost, m, min(complete for _, complete in read))
    margin = stdtrit(np.maximum(freedom, 0.1), 0.975) * np.sqrt(total)
    columns = {
        "estimate": estimate,
        "std_error": np.sqrt(total),
        "low": estimate - margin,
        "high": estimate + margin,
        "degrees_of_freedom": freedom,
        "missing_information": lost + (1 - lost) * 2 / (freedom + 3),
    }
    return pd.DataFrame(columns, terms)


def _freedom(lost: Vector, m: int, complete: float) -> Vector:
    """1 / ν = λ² / (m − 1) + (ν_com + 3) / ((ν_com + 1) ν_com (1 − λ))."""
    with np.errstate(divide="ignore"):
        observed = (1 + 2 / (complete + 1)) / (complete * (1 - lost)) if complete < np.inf else 0.0
        return np.asarray(1 / (lost**2 / (m - 1) + observed))


def _read(result: Any, place: int) -> tuple["pd.DataFrame", float]:
    """A result's estimates and standard errors, and its degrees of freedom."""
    import pandas as pd

    if hasattr(result, "params") and hasattr(result, "bse"):
        pair, freedom = (result.params, result.bse), getattr(result, "df_resid", None)
    elif isinstance(result, (tuple, list, np.ndarray)) and len(result) == 2:
        pair, freedom = (result[0], result[1]), None
    else:
        raise TypeError(
            f"result {place} is a {type(result).__name__}; pool takes fitted statsmodels results, "
            "or pairs (estimates, standard errors)"
        )
    if np.shape(pair[0]) != np.shape(pair[1]):
        shapes = " and ".join(str(np.shape(each)) for each in pair)
        raise ValueError(f"result {place} has estimates and standard errors of shapes {shapes}")
    # A multinomial model has a column of terms for each outcome.
    estimates, errors = (x.unstack() if isinstance(x, pd.DataFrame) else x for x in pair)
    index = estimates.index if isinstance(estimates, pd.Series) else None
    if isinstance(errors, pd.Series) and index is not None and not errors.index.equals(index):
        errors = errors.reindex(index)
    numbers = np.column_stack([np.ravel(estimates), np.ravel(errors)]).astype(np.float64)
    frame = pd.DataFrame(numbers, index)
    if (wrong := ~np.isfinite(numbers).all(axis=1) | (numbers[:, 1] < 0)).any():
        estimate, error = numbers[at := wrong.argmax()]
        raise ValueError(
            f"result {place} has the estimate {estimate:g} and the standard error {error:g} for "
            f"the term {frame.index.tolist()[at]!r}"
        )
    return frame, float(freedom) if freedom is not None and freedom > 0 else np.inf
