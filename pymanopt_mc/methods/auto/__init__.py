"""The default method, which docs/auto.md explains."""

from pymanopt_mc.methods.auto.schedule import AUTO

__all__ = ["AUTO"]
