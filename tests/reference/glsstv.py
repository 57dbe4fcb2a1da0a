"""Algorithm 1 of the GLSSTV paper, with a search window, and a rank cap that loosens once μ has grown 35-fold."""

import numpy as np

from .operators import casorati, corners, diff, diff_t, soft, solve_3d, svt, symbols, window


def iterates(
    y,
    *,
    rank,
    sparse_weight,
    tv_weight,
    gaussian_weight,
    penalty,
    penalty_growth,
    relaxation,
    patch_size,
    stride,
    group_size,
    search_radius,
):
    places = corners(*y.shape[1:], patch_size, stride)
    windows = [window(place, patch_size) for place in places]
    groups = []
    for own, place in zip(windows, places, strict=True):
        near = [i for i, other in enumerate(places) if np.abs(np.subtract(other, place)).max() <= search_radius]
        groups.append(sorted(near, key=lambda i, own=own: np.linalg.norm(y[windows[i]] - y[own]))[:group_size])
    x, earlier, b1, b2, b3 = (np.zeros_like(y) for _ in range(5))
    dz, dv, dh = symbols(y.shape)
    mu, beta = penalty, gaussian_weight
    while True:
        target, sums, counts = x + b3, [0] * len(places), [0] * len(places)
        for group in groups:
            shrunk = svt(np.vstack([casorati(target[windows[i]]) for i in group]), 1 / (2 * mu), rank)
            for i, patch in zip(group, np.split(shrunk, len(group)), strict=True):
                sums[i], counts[i] = sums[i] + patch, counts[i] + 1
        j, coverage = np.zeros_like(y), np.zeros_like(y[:1])
        for where, total, count in zip(windows, sums, counts, strict=True):
            j[where] += (total / count).T.reshape(-1, patch_size, patch_size)
            coverage[where] += 1
        j = target + min(1, 35 * penalty / mu) * (j / coverage - target)
        p = soft(diff(diff(x, 0), 1) + b1, tv_weight / (2 * mu))
        q = soft(diff(diff(x, 0), 2) + b2, tv_weight / (2 * mu))
        s = soft(y - earlier - relaxation * (x - earlier), sparse_weight / (2 * beta))
        earlier = x
        rhs = beta * (y - s) + mu * (j - b3) + mu * diff_t(diff_t(p - b1, 1) + diff_t(q - b2, 2), 0)
        x = solve_3d(rhs, beta + mu + mu * dz * (dv + dh))
        b1 = (b1 + diff(diff(x, 0), 1) - p) / penalty_growth
        b2 = (b2 + diff(diff(x, 0), 2) - q) / penalty_growth
        b3 = (b3 + x - j) / penalty_growth
        mu *= penalty_growth
        yield x
