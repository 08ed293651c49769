"""How many independent draws some chains are worth."""

import numpy as np
import scipy.fft

from cfpjax._src.reading.affine import Floats


def effective_size(draws: Floats) -> float:
    """The least over the last axis of `(chains, draws, size)`, by split chains and Geyer's rule.

    Chains that disagree count for little, as in Vehtari and others (2021).
    """
    half = draws.shape[1] // 2
    if half < 2:
        return 1.0
    sizes = [float(draws.shape[0] * draws.shape[1])]
    for first in range(0, draws.shape[2], 64):
        part = draws[..., first : first + 64]
        split = np.concatenate([part[:, :half], part[:, -half:]]).astype(float)
        means = split.mean(1, keepdims=True)
        power = np.abs(scipy.fft.rfft(split - means, 2 * half, axis=1)) ** 2
        covariance = scipy.fft.irfft(power.mean(0), axis=0)[:half] / half
        variance = covariance[0] + means[:, 0].var(0, ddof=1)
        if not variance.all():
            return 1.0
        correlation = 1 - (covariance[0] - covariance) / variance
        pairs = correlation[: half - half % 2].reshape(-1, 2, len(variance)).sum(1)
        time = 2 * np.minimum.accumulate(pairs.clip(0)).sum(0) - 1
        sizes.append(len(split) * half / max(time.max(), 1))
    return min(sizes)
