"""Costs of a low-rank matrix: a parametrization, a loss and a penalty, which combine freely."""
