"""Recover a matrix of rank 5 from 4% of its entries."""

import pymanopt_mc as mc

instance = mc.synthetic.low_rank(1000, 1000, 5, oversampling=4)
print(instance.observations)

completion = mc.complete(instance.observations, 5, method="a-r3mc")
print(completion)
print(f"relative error on the whole matrix: {instance.error(completion):.1e}")
