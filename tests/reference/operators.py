"""Plain NumPy in float64, sharing no code with the package. Cubes are (bands, height, width)."""

import numpy as np
import scipy.fft


def diff(x, axis):
    """Periodic across the image; zero after the last band."""
    if axis == 0:
        return np.diff(x, axis=0, append=x[-1:])
    return np.roll(x, -1, axis) - x


def diff_t(x, axis):
    if axis == 0:
        return -np.diff(x[:-1], axis=0, prepend=0, append=0)
    return np.roll(x, 1, axis) - x


def symbols(shape):
    """Eigenvalues of DᵀD along each axis."""
    bands, height, width = shape
    return (
        (2 - 2 * np.cos(np.pi * np.arange(bands) / bands))[:, None, None],
        (2 - 2 * np.cos(2 * np.pi * np.arange(height) / height))[:, None],
        2 - 2 * np.cos(2 * np.pi * np.arange(width) / width),
    )


def solve_3d(rhs, denominator):
    spectrum = np.fft.fft2(scipy.fft.dct(rhs, axis=0))
    return scipy.fft.idct(np.fft.ifft2(spectrum / denominator).real, axis=0)


def soft(x, threshold):
    return np.sign(x) * np.maximum(np.abs(x) - threshold, 0)


def svt(matrix, threshold, rank=None):
    u, s, vh = np.linalg.svd(matrix, full_matrices=False)
    s = np.maximum(s - threshold, 0)[:rank]
    return (u[:, :rank] * s) @ vh[:rank]


def casorati(cube):
    return cube.reshape(len(cube), -1).T


def low_rank(cube, threshold, rank):
    return svt(casorati(cube), threshold, rank).T.reshape(cube.shape)


def corners(height, width, size, stride):
    tops, lefts = (sorted({*range(0, length - size + 1, stride), length - size}) for length in (height, width))
    return [(top, left) for top in tops for left in lefts]


def window(corner, size):
    return np.s_[:, corner[0] : corner[0] + size, corner[1] : corner[1] + size]
