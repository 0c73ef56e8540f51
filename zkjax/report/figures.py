"""Plots of one fit or a few, from plain arrays. Each returns its Matplotlib axes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

_MOST_TICKS = 20
_MARKERS = "osD^v<>p"


def axes(ax: Any, xlabel: str, ylabel: str) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def literal(text: Any) -> str:
    """Matplotlib reads dollars as mathematics, and hides labels that begin with an underscore."""
    text = str(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def style(index: int) -> dict[str, str]:
    return {"color": f"C{index % 10}", "marker": _MARKERS[index % len(_MARKERS)]}


def _cells(ax: Any, labels: Sequence[str], ylabel: str) -> tuple[Any, np.ndarray]:
    ax, step = axes(ax, "count", ylabel), -(-len(labels) // _MOST_TICKS)
    ax.set_xticks(
        np.arange(len(labels))[::step],
        labels[::step],
        rotation=45 if sum(map(len, labels[::step])) > 45 else 0,
    )
    return ax, np.arange(len(labels))


def _grouped(x: np.ndarray, index: int, count: int) -> np.ndarray:
    return x + 0.8 * ((index + 0.5) / count - 0.5)


def frequencies(labels: Sequence[str], observed: np.ndarray, expected: Mapping[str, np.ndarray], ax: Any) -> Any:
    ax, x = _cells(ax, labels, "frequency")
    ax.bar(x, observed, color="0.85", label="observed")
    for index, (name, values) in enumerate(expected.items()):
        ax.plot(_grouped(x, index, len(expected)), values, ls="", ms=5, label=literal(name), **style(index))
    ax.legend(frameon=False)
    return ax


def rootogram(labels: Sequence[str], observed: np.ndarray, expected: np.ndarray, ax: Any) -> Any:
    ax, x = _cells(ax, labels, "square root of frequency")
    ax.bar(
        x,
        np.sqrt(observed),
        bottom=np.sqrt(expected) - np.sqrt(observed),
        color="0.85",
        label="observed, hanging",
    )
    ax.plot(x, np.sqrt(expected), label="expected", **style(3))
    ax.axhline(0, color="black", lw=0.8)
    ax.use_sticky_edges = False
    ax.legend(frameon=False)
    return ax


def differences(labels: Sequence[str], gaps: Mapping[str, np.ndarray], ax: Any) -> Any:
    ax, x = _cells(ax, labels, "standardised difference")
    for index, (name, values) in enumerate(gaps.items()):
        ax.bar(_grouped(x, index, len(gaps)), values, 0.8 / len(gaps), label=literal(name))
    ax.axhline(0, color="black", lw=0.8)
    ax.set_ylim(-1.05, 1.05)
    ax.legend(frameon=False)
    return ax


def residuals(x: np.ndarray, values: np.ndarray, xlabel: str, ax: Any) -> Any:
    ax = axes(ax, xlabel, "quantile residual")
    ax.plot(x, values, ".", ms=3, alpha=0.5, rasterized=len(x) > 5000)
    for height in (-1.96, 0, 1.96):
        ax.axhline(height, color="black", lw=0.8, ls="--" if height else "-")
    return ax


def qq(values: np.ndarray, level: float, ax: Any) -> Any:
    from scipy.special import betaincinv, ndtri

    ax, n = axes(ax, "normal quantile", "quantile residual"), len(values)
    ranks = np.unique(np.round(np.concatenate([np.geomspace(1, n, 200), n + 1 - np.geomspace(1, n, 200)])))
    band = [ndtri(betaincinv(ranks, n + 1 - ranks, p)) for p in ((1 - level) / 2, (1 + level) / 2)]
    ax.fill_between(ndtri((ranks - 0.5) / n), *band, color="0.85", label=f"{level:.0%} pointwise band")
    normal = ndtri((np.arange(n) + 0.5) / n)
    ax.plot(normal[[0, -1]], normal[[0, -1]], color="black", lw=0.8)
    ax.plot(normal, np.sort(values), ".", ms=3, rasterized=n > 5000)
    ax.legend(frameon=False)
    return ax


def profile(name: str, grid: np.ndarray, drop: np.ndarray, cutoff: float, level: float, ax: Any) -> Any:
    ax = axes(ax, name, "profile log-likelihood less its maximum")
    ax.plot(grid, -drop)
    ax.axhline(-cutoff, color="black", lw=0.8, ls="--", label=f"{level:.0%} interval")
    ax.legend(frameon=False)
    return ax


def surface(names: Sequence[str], grids: Sequence[np.ndarray], drop: np.ndarray, best: Sequence[float], ax: Any) -> Any:
    ax, levels = axes(ax, *names), np.array([0.5, 0.9, 0.95, 0.99])
    heights = -np.log1p(-levels)
    ax.contourf(*grids, drop, [-1e-6, *heights], cmap="Blues_r", alpha=0.5)
    lines = ax.contour(*grids, drop, heights, colors="black", linewidths=0.6)
    ax.clabel(lines, fmt={height: f"{level:.0%}" for height, level in zip(heights, levels)}, fontsize=8)
    ax.plot(*best, "k+", ms=9, clip_on=False)
    return ax
