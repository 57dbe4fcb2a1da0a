"""Algorithm 1 of the 3DATVLR paper."""

import numpy as np

from .operators import diff, diff_t, low_rank, soft, solve_3d, symbols


def iterates(y, *, rank, sparse_weight, tv_weight, spectral_weight, penalty, penalty_growth):
    x, s, m1, m2 = (np.zeros_like(y) for _ in range(4))
    v, m = [np.zeros_like(y)] * 3, [np.zeros_like(y)] * 3
    weights = (spectral_weight * tv_weight, tv_weight, tv_weight)
    denominator = 1 + sum(symbols(y.shape))
    mu = penalty
    while True:
        low = low_rank((y + x - s + (m1 + m2) / mu) / 2, 1 / (2 * mu), rank)
        x = solve_3d(low - m2 / mu + sum(diff_t(v[i] + m[i] / mu, i) for i in range(3)), denominator)
        s = soft(y - low + m1 / mu, sparse_weight / mu)
        dx = [diff(x, i) for i in range(3)]
        v = [soft(dx[i] - m[i] / mu, weights[i] / mu) for i in range(3)]
        m1 = m1 + mu * (y - low - s)
        m2 = m2 + mu * (x - low)
        m = [m[i] + mu * (v[i] - dx[i]) for i in range(3)]
        mu = min(penalty_growth * mu, 1e6)
        yield x
