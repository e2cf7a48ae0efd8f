"""Estimate a regression from a table with gaps, by multiple imputation and Rubin's rules."""

import numpy as np
import pandas as pd
from scipy import stats

import pymanopt_mc as mc

ROWS, DRAWS, SLOPE = 1000, 20, 0.5

rng = np.random.default_rng(0)
x = rng.normal(size=ROWS)
z = 0.6 * x + 0.8 * rng.normal(size=ROWS)
y = SLOPE * x + 0.3 * z + rng.normal(size=ROWS)
whole = pd.DataFrame({"y": y, "x": x, "z": z})
# x is missing more often where y is high, so the complete rows are no fair sample.
table = whole.assign(x=whole["x"].mask(rng.random(ROWS) < stats.norm.cdf(y - 0.7)))


def regress(data):
    """The slope of x in the regression of y on x and z, and its standard error."""
    design = np.column_stack([data["x"], data["z"], np.ones(len(data))])
    coefficients, (squares,), *_ = np.linalg.lstsq(design, data["y"])
    return coefficients[0], np.sqrt(
        squares / (len(data) - 3) * np.linalg.inv(design.T @ design)[0, 0]
    )


def show(name, slope, error, freedom=np.inf):
    low, high = stats.t.interval(0.95, freedom, slope, error)
    print(f"{name:<22}{slope:.3f}  (95% interval {low:.3f} to {high:.3f})")


# The outcome belongs in the model of the gaps: without it, the draws would weaken the slope.
completion = mc.complete(table)

print(f"the true slope is {SLOPE}, and {table['x'].isna().mean():.0%} of x is missing")
show("before the gaps", *regress(whole))
show("complete rows only", *regress(table.dropna()))
show("one fill", *regress(completion.fill(table)))
pooled = mc.pool([regress(copy) for copy in completion.draws(table, DRAWS)]).iloc[0]
show(f"{DRAWS} draws, pooled", pooled.estimate, pooled.std_error, pooled.degrees_of_freedom)
