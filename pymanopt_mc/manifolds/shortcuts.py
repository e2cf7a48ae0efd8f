"""Private methods by which a geometry does several of Pymanopt's operations in fewer passes."""

from typing import Any

_STANDS_FOR = {
    # _step(x, ξ, t) is retraction(x, t ξ).
    "_step": {"retraction"},
    # _conjugate(x, y, ξ, β, η) is β transport(x, y, ξ) − η.
    "_conjugate": {"transport", "projection"},
    # _overlap(x, y, ξ, η) is ⟨transport(x, y, ξ), η⟩.
    "_overlap": {"transport"},
    # _gradient(x, G) converts _pull_back(x, G) for a cost of X alone, or declines with None.
    "_gradient": {"euclidean_to_riemannian_gradient"},
}


def has_shortcut(manifold: Any, name: str) -> bool:
    """Whether there is such a method, and no subclass or user has replaced what it stands for."""
    for owner in manifold, *type(manifold).__mro__:
        if name in (names := getattr(owner, "__dict__", ())):
            return True
        for replaced in _STANDS_FOR[name]:
            if replaced in names:
                return False
    return False
