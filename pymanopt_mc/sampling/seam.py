"""The former name of `interface`."""

from pymanopt_mc.sampling.interface import Indices, Side, Transposed

__all__ = ["Indices", "Side", "Transposed"]
