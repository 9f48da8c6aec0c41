"""The moment equations of the spatial logistic model on a square grid, by SciPy's FFT and `solve_ivp`."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, integrate


def closure(
    start: float,
    times: Sequence[float],
    rates: tuple[float, float, float],
    widths: tuple[float, float],
    cells: int,
    side: float = 2.0,
    rtol: float = 1e-4,
    weights: tuple[float, float, float] = (4, 1, 1),
) -> tuple[np.ndarray, np.ndarray]:
    """The density, and g along the x axis, at each time. `rates` are b, μ₁ and μ₂; `widths` are σ_b and σ_d."""
    (birth, death, competition), (alpha, beta, gamma), area = rates, weights, (side / cells) ** 2
    x = fft.fftfreq(cells) * side
    shapes = [np.exp(-(x[:, None] ** 2 + x**2) / (2 * width**2)) for width in widths]
    dispersal, kernel = (shape / (shape.sum() * area) for shape in shapes)
    spread, felt = (fft.rfft2(k).real * area for k in (dispersal, kernel))

    def rate(t: float, y: np.ndarray) -> np.ndarray:
        n, pairs = y[0], y[1:].reshape(cells, cells)
        near = kernel * pairs
        spectrum, crowding = fft.rfft2(pairs).real, near.sum() * area
        share = competition / ((alpha + beta) * n)
        # The births and the third term of the closure share one inverse transform.
        linear = fft.irfft2(spectrum * (birth * spread - share * gamma * area * fft.rfft2(near).real), pairs.shape)
        thirds = pairs * (alpha * crowding + beta * fft.irfft2(spectrum * felt, pairs.shape)) - beta * n**4
        half = birth * n * dispersal + linear - death * pairs - competition * near - share * thirds
        return np.concatenate([[(birth - death) * n - competition * crowding], 2 * half.ravel()])

    first = np.concatenate([[start], np.full(cells**2, start**2)])
    y = integrate.solve_ivp(rate, (0, times[-1]), first, t_eval=times, rtol=rtol, atol=1e-3 * rtol * start).y
    return y[0], (y[1 : 1 + cells // 2] / y[0] ** 2).T
