"""Reading and writing tables."""

from pymanopt_mc.io.reader import read

__all__ = ["read"]
