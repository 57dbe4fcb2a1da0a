"""Algorithm 1 of the SDTVLA paper."""

import numpy as np
import scipy.fft

from .operators import diff, diff_t, low_rank, soft, symbols


def iterates(y, *, rank, sparse_weight, low_rank_weight, tv_weight, penalty, penalty_growth, relaxation):
    x, s, q1, q2, q3, q4, b1, b2, b3, b4 = (np.zeros_like(y) for _ in range(10))
    dz, dv, dh = symbols(y.shape)
    mu = penalty
    while True:
        rhs = y - s + mu * diff_t(q1 - b1, 0) + mu * diff_t(q2 - b2, 0)
        earlier = x
        x = scipy.fft.idct(scipy.fft.dct(rhs, axis=0) / (1 + 2 * mu * dz), axis=0)
        s = soft(y - earlier - relaxation * (x - earlier), sparse_weight / 2)
        change = diff(x, 0)
        q1 = low_rank(change + b1, low_rank_weight / (2 * mu), rank)
        rhs = change + b2 + diff_t(q3 - b3, 1) + diff_t(q4 - b4, 2)
        q2 = np.fft.ifft2(np.fft.fft2(rhs) / (1 + dv + dh)).real
        down, across = diff(q2, 1), diff(q2, 2)
        q3 = soft(down + b3, low_rank_weight * tv_weight / (2 * mu))
        q4 = soft(across + b4, low_rank_weight * tv_weight / (2 * mu))
        # The multipliers are scaled by the penalty, so they shrink as it grows.
        b1 = (b1 + change - q1) / penalty_growth
        b2 = (b2 + change - q2) / penalty_growth
        b3 = (b3 + down - q3) / penalty_growth
        b4 = (b4 + across - q4) / penalty_growth
        mu *= penalty_growth
        yield x
