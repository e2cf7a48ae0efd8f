"""Put each geometry in a pymanopt.Problem of your own, and solve it by trust regions."""

import pymanopt

import pymanopt_mc as mc

m, n, k = 200, 300, 3
instance = mc.synthetic.low_rank(m, n, k, oversampling=5)

for manifold in (
    mc.FixedRankThreeFactor(m, n, k),
    mc.FixedRankSubmanifold(m, n, k),
    mc.ScaledBiGrassmann(m, n, k),
    mc.FixedRankTwoFactor(m, n, k),
    mc.ColumnSpace(m, k),
):
    objective = mc.make_objective(manifold, instance.observations)
    problem = pymanopt.Problem(
        manifold,
        objective.cost,
        riemannian_gradient=objective.gradient,
        riemannian_hessian=objective.hessian,
    )
    # CompletionProblem is the same problem, ready made. It also has starts and makes the model.
    ready = mc.CompletionProblem(manifold, instance.observations)
    optimizer = pymanopt.optimizers.TrustRegions(verbosity=0)
    result = optimizer.run(problem, initial_point=ready.initial_point())
    error = instance.error(ready.completion(result.point))
    print(f"{type(manifold).__name__:21} {result.iterations:3} iterations, error {error:.1e}")
