"""Powell's restart for conjugate gradients."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import TypeVar

from pymanopt_mc.problems.evaluation import Evaluation

E = TypeVar("E", bound=Evaluation)
Steps = Iterator[tuple[E, float | None]]


def restarted(descent: Callable[[E], Steps[E]], here: E, most_overlap: float) -> Steps[E]:
    """Begin a descent anew whenever ⟨g, T g_old⟩ reaches a share of ‖g‖².

    On a quadratic, successive gradients are orthogonal. Where they are not, the old direction
    misleads.
    """
    yield here, None
    manifold = here.manifold
    while True:
        for there, step_size in islice(descent(here), 1, None):
            yield there, step_size
            carried = manifold.transport(here.point, there.point, here.gradient)
            overlap = manifold.inner_product(there.point, there.gradient, carried)
            here = there
            if overlap >= most_overlap * here.gradient_norm**2:
                break
        else:
            return
