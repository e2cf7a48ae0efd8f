"""Giving a fit its regressions: on features, and on the pattern of what was rated."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymanopt_mc.inference.regression import Design, Regression
from pymanopt_mc.inference.stage import Stage
from pymanopt_mc.inference.variational import VariationalState
from pymanopt_mc.linalg.dense import joined
from pymanopt_mc.model import tuning
from pymanopt_mc.model.features import Features
from pymanopt_mc.sampling import Transposed


def with_features(
    state: VariationalState, features: Sequence[Features | None], rng: np.random.Generator
) -> VariationalState:
    """Start a regression for each side that has features."""
    regressions = (
        own and Regression.of(Design.of(own, counts > 0, rng), state.width, own)
        for own, counts in zip(features, state.weighted.data.counts, strict=True)
    )
    return replace(state, regressions=tuple(regressions))


class Pattern(NamedTuple):
    """For rows and for columns, the regressors of the features and of the pattern."""

    designs: list[Design]

    @classmethod
    def of(cls, state: VariationalState, rng: np.random.Generator) -> "Pattern":
        """Find the pattern's singular vectors."""
        data, designs = state.weighted.data, []
        for axis, old in enumerate(state.regressions):
            design = old.design if old else Design.of(None, data.counts[axis] > 0, rng)
            designs.append(design.with_pattern(Transposed(data) if axis else data, rng))
        return cls(designs)

    def _regressions(self, state: VariationalState, count: int = 0) -> list[Regression]:
        regressions = []
        for design, old in zip(self.designs, state.regressions, strict=True):
            regressions.append(
                new := Regression.of(design, state.width + count, old.features if old else None)
            )
            if old:
                new.weights[: len(old.weights), : state.width] = old.weights
        return regressions

    def is_supported(self, state: VariationalState) -> bool:
        """Whether it raises the evidence of either side."""
        stage, tried = Stage.of(state), replace(state, regressions=tuple(self._regressions(state)))
        gains = (stage.regressed(tried, at)[1] - stage.regressed(state, at)[1] for at in (0, 1))
        return any(gain > tuning.EVIDENCE for gain in gains)

    def added(self, state: VariationalState, count: int) -> VariationalState:
        """The state with the pattern, and with up to so many components that begin as its own.

        What people choose to rate shows their tastes long before the ratings do.
        """
        axes = self.designs[0].pattern_axes(count)
        regressions = self._regressions(state, count := axes.shape[1])
        regressions[0].weights[:, state.width :] = axes
        new = self.designs[0].matrix @ axes, np.zeros((state.sampling.shape[1], count))
        noise = state.noise * state.sampling.size / state.sampling.total_weight
        starts = tuning.PATTERN_DOUBT, tuning.PATTERN_SIGNAL * noise / max(count, 1)
        G, H = (np.r_[old, [tau] * count] for old, tau in zip(state.variances, starts, strict=True))
        factors = joined(state.factors, new)
        return replace(state, factors=factors, variances=(G, H), regressions=tuple(regressions))
