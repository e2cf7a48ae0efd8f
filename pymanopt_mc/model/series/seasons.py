"""Finding seasons: sharp peaks in the periodogram, and their harmonics."""

from collections.abc import Sequence

import numpy as np

from pymanopt_mc.model.series.smoother import Array

# The chance that noise alone gives a peak.
_FALSE_PEAK = 0.003
# A harmonic of a known period needs only this much power, over that of its neighbourhood.
_HARMONIC = 3.5
# The neighbourhood's width, in Fourier frequencies.
_BLOCK = 24
# A peak has this many times the power of the few frequencies on either side.
_SHARP = 8.0
_MOST_SEASONS, _MOST_HARMONICS, _LEAST_CYCLES = 24, 12, 3.5


def _contrast(series: Array, length: int) -> Array:
    """The greatest ratio, among the variables, of the power to its local median."""
    from scipy.fft import rfft

    best, width = np.zeros(length // 2 + 1), _BLOCK * length // series.shape[-1]
    blocks = max(len(best) // width, 1)
    width = len(best) // blocks
    U = series.shape[1]
    for units in series:
        power = np.mean(np.abs(rfft(units.astype(np.float32), length)) ** 2, axis=0)
        medians = np.median(power[: blocks * width].reshape(blocks, width), axis=1)
        local = np.interp(np.arange(len(best)), (np.arange(blocks) + 0.5) * width, medians)
        ratios = power / np.maximum(local / (1 - 0.31 / U), 0.01 * series.shape[-1])
        # Units may move together, so many count as only a few.
        best = np.maximum(best, 1 + (ratios - 1) * np.sqrt(min(U, 4)))
    return best


def find_seasons(series: Array, periods: Sequence[float] = ()) -> Array:
    """The frequencies of the seasons, in cycles a step.

    Args:
        series: Variables × units × steps, whitened by a smooth spectrum.
        periods: Those that the calendar suggests, in steps. They need less evidence.
    """
    from scipy.fft import next_fast_len

    V, _, T = series.shape
    length = 2 * next_fast_len(T * (2 if series.size < 1e6 else 1), real=True)
    contrast = _contrast(series, length)
    f, found = np.arange(len(contrast)) / length, list[float]()
    left = np.where(f * T >= _LEAST_CYCLES, contrast, 0.0)

    def add(frequency: float, least: float) -> None:
        power = contrast[min(round(frequency * length), len(f) - 1)]
        if power > least and all(abs(frequency - each) * T > 0.9 for each in found):
            found.append(frequency)
            # A strong peak leaks into its neighbours, as the inverse square of the distance.
            left[left * (np.abs(f - frequency) * T - 1).clip(0) ** 2 < power / 2] = 0.0

    def add_harmonics(period: float) -> None:
        count = min(int(period / 2 + 1e-6), _MOST_HARMONICS)
        for j in range(1, count + 1):
            add(j / period, _HARMONIC + 1.3 * np.log(V * count))

    for period in periods:
        if 2 <= period <= T / 1.9:
            add_harmonics(period)
    for _ in range(2 * _MOST_SEASONS):
        if len(found) >= _MOST_SEASONS or left.max() < 1.3 * np.log(V * T / 2 / _FALSE_PEAK):
            break
        k = int(left.argmax())
        # A broad hump is no season: the spectrum's corrections see to it.
        near = (np.abs(f - f[k]) * T > 1.5) & (np.abs(f - f[k]) * T < 4.5)
        if np.median(np.append(contrast[near], 0.0)) * _SHARP > contrast[k]:
            left[np.abs(f - f[k]) * T < 3] = 0.0
            continue
        a, b, c = np.sqrt(contrast[[k - 1, k, k + 1 if k + 1 < len(f) else k - 1]].clip(0))
        peak = (k + np.clip((a - c) / min(2 * (a - 2 * b + c), -1e-9), -0.5, 0.5)) / length
        # The peak may be a harmonic of a whole number of steps.
        whole = [(j, round(j / peak)) for j in (1, 2, 3)]
        whole = [(j, p) for j, p in whole if abs(j / p - peak) * T < 0.2 and p * 2 <= T]
        j, period = whole[0] if whole else (1, 1 / peak)
        add(j / period, 0.0)
        add_harmonics(period)
        left[np.abs(f - peak) * T < 1] = 0.0
    return np.array(found[:_MOST_SEASONS])
