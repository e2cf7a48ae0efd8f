"""Complete a matrix of which only noisy signs are seen, with the logistic loss."""

import numpy as np

import pymanopt_mc as mc

m, n, k = 200, 200, 2
instance = mc.synthetic.low_rank(m, n, k, oversampling=25)
entries, rng = instance.observations, np.random.default_rng(0)
flipped = np.sign(entries.values + rng.logistic(size=len(entries)))
signs = mc.Observations(entries.rows, entries.columns, flipped, entries.shape)

# Without a penalty, a row whose signs can all be matched grows without bound.
logits = mc.complete(signs, k, method="a-r3mc", loss="logistic", regularization=4e-3)
squares = mc.complete(signs, k, method="a-r3mc")
print(f"relative error: {instance.error(logits):.2f}; least squares: {instance.error(squares):.2f}")
