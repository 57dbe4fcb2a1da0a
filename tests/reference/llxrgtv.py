"""Algorithm 1 of the LLxRGTV paper."""

import numpy as np

from .operators import corners, diff, diff_t, soft, solve_3d, symbols, window


def shrink_patch(patch, thresholds, fft_axis, fft_length):
    """Equations 29 to 31. Returns the patch and the singular values of its slices."""
    tensor = patch if fft_axis == "spectral" else patch.reshape(len(patch), -1, fft_length).T
    u, s, vh = np.linalg.svd(np.fft.fft(tensor, axis=0), full_matrices=False)
    s = np.maximum(s - thresholds, 0)
    tensor = np.fft.ifft((u * s[:, None]) @ vh, axis=0).real
    return tensor if fft_axis == "spectral" else tensor.T.reshape(patch.shape), s


def iterates(
    o,
    *,
    sparse_weight,
    tv_weight,
    spectral_weight,
    gaussian_weight,
    gamma,
    penalty,
    penalty_growth,
    patch_size,
    stride,
    fft_axis,
    fft_length,
):
    windows = [window(place, patch_size) for place in corners(*o.shape[1:], patch_size, stride)]
    low, s, n, m_o, m_l = ([np.zeros_like(o[where]) for where in windows] for _ in range(5))
    values = [0.0] * len(windows)
    x, j, m_x = (np.zeros_like(o) for _ in range(3))
    u, m = [np.zeros_like(o)] * 3, [np.zeros_like(o)] * 3
    w = (spectral_weight, 1, 1)
    denominator = 1 + sum(weight**2 * symbol for weight, symbol in zip(w, symbols(o.shape), strict=True))
    mu = penalty
    while True:
        total, coverage = x - m_x / mu, np.ones_like(o[:1])
        for i, where in enumerate(windows):
            target = (o[where] + j[where] - s[i] - n[i] + (m_o[i] - m_l[i]) / mu) / 2
            low[i], values[i] = shrink_patch(
                target, gamma * np.exp(-gamma * values[i]) / (2 * mu), fft_axis, fft_length
            )
            s[i] = soft(o[where] - low[i] - n[i] + m_o[i] / mu, sparse_weight / mu)
            n[i] = (mu * (o[where] - low[i] - s[i]) + m_o[i]) / (mu + 2 * gaussian_weight)
            total[where] += low[i] + m_l[i] / mu
            coverage[where] += 1
        j = total / coverage
        x = solve_3d(j + m_x / mu + sum(w[i] * diff_t(u[i] + m[i] / mu, i) for i in range(3)), denominator)
        dx = [w[i] * diff(x, i) for i in range(3)]
        u = [soft(dx[i] - m[i] / mu, tv_weight / mu) for i in range(3)]
        for i, where in enumerate(windows):
            m_o[i] = m_o[i] + mu * (o[where] - low[i] - s[i] - n[i])
            m_l[i] = m_l[i] + mu * (low[i] - j[where])
        m_x = m_x + mu * (j - x)
        m = [m[i] + mu * (u[i] - dx[i]) for i in range(3)]
        mu = min(penalty_growth * mu, 1e6)
        yield x
