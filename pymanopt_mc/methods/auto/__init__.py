"""The default method, which docs/auto.md explains."""

from pymanopt_mc.methods.auto.schedule import auto

__all__ = ["auto"]
