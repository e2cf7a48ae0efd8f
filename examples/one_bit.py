"""Complete a matrix of which only noisy signs are seen, with a logistic loss and autograd."""

import autograd.numpy as anp
import numpy as np
import pymanopt

import pymanopt_mc as mc
from pymanopt_mc.autograd import sample

m, n, k = 200, 200, 2
instance = mc.synthetic.low_rank(m, n, k, oversampling=25)
entries, rng = instance.observations, np.random.default_rng(0)
flipped = np.sign(entries.values + rng.logistic(size=len(entries)))
signs = mc.Observations(entries.rows, entries.columns, flipped, entries.shape)

manifold = mc.FixedRankThreeFactor(m, n, k)


@pymanopt.function.autograd(manifold)
def cost(U, S, V):
    likelihood = anp.sum(anp.logaddexp(0, -signs.values * sample(signs, U @ S, V)))
    # Without a penalty, a row whose signs can all be matched grows without bound.
    return likelihood + 2e-3 * anp.sum(S**2)


start = mc.CompletionProblem(manifold, signs).initial_point()
result = mc.ExactLineSearchCG().run(pymanopt.Problem(manifold, cost), initial_point=start)
print(f"{result.iterations} iterations. {result.stopping_criterion}")
print(
    f"relative error: {instance.error(start):.2f} before, {instance.error(result.point):.2f} after"
)
