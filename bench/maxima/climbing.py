"""A damped Newton ascent from many starts at once, which tells finite maxima from other ends.

It works in coordinates `u`, with the parameters `scale @ u`, in which a well-determined fit has curvatures near 1.
The scale is upper triangular within the base, so that alpha or nu is 0 exactly where its coordinate is.
"""

from typing import NamedTuple

import numpy as np

STEPS = 150
SETTLED = 1e-8
"""An ascent stops where a whole Newton step promises a smaller gain than this."""
FLAT = 1e-10
"""A maximum is strict if its curvature is above this in every direction."""
TINY_STEP = 1e-5
"""At a finite maximum, a Newton step is shorter than this. Towards infinity, it moves some log-odds by about 1."""
POLISHING_STEPS = 4


class Ends(NamedTuple):
    """Where each ascent ended, and whether that is a finite strict maximum."""

    values: np.ndarray
    params: np.ndarray
    is_finite: np.ndarray


class Climber:
    """The ascents of one likelihood."""

    def __init__(self, likelihood, scale):
        self.likelihood = likelihood
        self.scale = scale

    def _survey(self, u):
        """Return the values, the principal curvatures, their axes, and the slopes along those axes.

        A dispersion at 0 that would fall further is held there.
        """
        values, gradient, hessian = self.likelihood.evaluate(u @ self.scale.T)
        is_unusable = np.isinf(values)
        gradient[is_unusable] = 0
        hessian[is_unusable] = 0
        gradient = gradient @ self.scale
        information = -self.scale.T @ hessian @ self.scale
        bounded = self.likelihood.dispersion
        if bounded is not None:
            is_held = (u[:, bounded] == 0) & (gradient[:, bounded] <= 0)
            gradient[is_held, bounded] = 0
            information[is_held, bounded, :] = 0
            information[is_held, :, bounded] = 0
            information[is_held, bounded, bounded] = 1
        curvatures, axes = np.linalg.eigh(information)
        return values, curvatures, axes, np.einsum("sp,spa->sa", gradient, axes)

    def _moved(self, u, axes, distances):
        """Return the points at these distances along the axes, with no dispersion below 0."""
        moved = u + np.einsum("spa,sa->sp", axes, distances)
        bounded = self.likelihood.dispersion
        if bounded is not None:
            # Rounding in the axes must not lift a held dispersion off its bound.
            moved[moved[:, bounded] < 1e-12, bounded] = 0
        return moved

    def _ascend(self, u):
        """Return the points where the ascents settle, stall or run out of steps."""
        u = u.copy()
        survey = self._survey(u)
        values, curvatures, axes, slopes = survey
        damping = np.full(len(u), 1e-2)
        for _ in range(STEPS):
            promise = (slopes**2 / (np.abs(curvatures) + 1e-14)).sum(axis=1)
            active = np.flatnonzero((promise > SETTLED) & (damping < 1e8))
            if not active.size:
                break
            distances = slopes[active] / (np.abs(curvatures[active]) + damping[active, None])
            trial = self._moved(u[active], axes[active], distances)
            found = self._survey(trial)
            is_higher = found[0] > values[active]
            for kept, new in zip((u, *survey), (trial, *found)):
                kept[active[is_higher]] = new[is_higher]
            # After a failure, the damping must reach the curvature along the step, or the same step would follow.
            along_step = (slopes[active] ** 2).sum(axis=1) ** 0.5 / np.linalg.norm(distances, axis=1)
            raised = np.maximum(4 * damping[active], 0.1 * np.minimum(along_step, 1e3 * damping[active]))
            damping[active] = np.where(is_higher, np.maximum(damping[active] / 5, 1e-15), raised)
        return u, values

    def _polish(self, u):
        """Return the points after whole Newton steps, their values, and whether they are strict maxima."""
        for _ in range(POLISHING_STEPS):
            reached = u
            values, curvatures, axes, slopes = self._survey(reached)
            distances = slopes / np.maximum(np.abs(curvatures), FLAT)
            u = self._moved(reached, axes, distances)
        is_strict = curvatures[:, 0] > FLAT
        is_still = np.linalg.norm(distances, axis=1) < TINY_STEP
        return reached, values, is_strict & is_still

    @np.errstate(all="ignore")
    def climb(self, starts):
        """Return the ends of the ascents from parameters of shape (starts, size)."""
        u, values = self._ascend(starts @ np.linalg.inv(self.scale).T)
        polished, polished_values, is_finite = self._polish(u)
        is_kept = polished_values > values - 1e-7
        u[is_kept] = polished[is_kept]
        values[is_kept] = polished_values[is_kept]
        return Ends(values, u @ self.scale.T, is_finite & is_kept)
