"""`cost_evaluations` counts every point that is evaluated, and `max_cost_evaluations` is kept."""

import pymanopt
import pytest

import pymanopt_mc as mc
from pymanopt_mc.problems.entrywise import EntrywiseLoss

DATA = mc.synthetic.low_rank(30, 40, 3, oversampling=3).observations
MANIFOLD = mc.FixedRankThreeFactor(30, 40, 3)
START = mc.CompletionProblem(MANIFOLD, DATA).initial_point("random")


def run(problem, limit):
    with pytest.warns(mc.ConvergenceWarning, match="Raise max_cost_evaluations"):
        result = mc.ExactLineSearchCG(max_cost_evaluations=limit).run(problem, initial_point=START)
    assert result.stop_reason == "max_iterations"
    return result


@pytest.mark.parametrize("limit", [1, 2, 3, 20])
def test_on_a_plain_problem(limit):
    objective, calls = mc.make_objective(MANIFOLD, DATA), []

    @pymanopt.function.numpy(MANIFOLD)
    def cost(*point):
        calls.append(None)
        return objective.cost(*point)

    problem = pymanopt.Problem(MANIFOLD, cost, riemannian_gradient=objective.gradient)
    assert run(problem, limit).cost_evaluations == len(calls) == limit


@pytest.mark.parametrize("limit", [2, 7, 60])
@pytest.mark.parametrize("loss", ["huber", "absolute"])
def test_on_a_completion_problem_with_a_search_that_takes_several(loss, limit, monkeypatch):
    problem, total, calls = mc.CompletionProblem(MANIFOLD, DATA, loss=loss), EntrywiseLoss.total, []

    def counted(self, function, factors):
        if function == self.formula.value:
            calls.append(factors[0].tobytes())
        return total(self, function, factors)

    monkeypatch.setattr(EntrywiseLoss, "total", counted)
    assert run(problem, limit).cost_evaluations == len(set(calls)) == limit
