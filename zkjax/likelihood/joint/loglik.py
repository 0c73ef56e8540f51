"""The pairwise log-likelihood, which for two responses is the exact one, with its derivatives.

A row adds log P(Y_j = y_j, Y_k = y_k) for each pair, and that is the two margins' log-probabilities plus the pair's
`log_dependence`. Autodiff runs in two stages: each margin in its predictors, and each pair in its four latent ends and
its correlation. The chain rule joins them, so the cost of autodiff grows neither with the columns nor with the margins.
"""

from functools import cached_property, partial

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from zkjax.distributions.copula.pairs import log_dependence
from zkjax.distributions.copula.rectangle import Sides
from zkjax.distributions.derivatives import Derivatives, partials
from zkjax.likelihood.coordinates import Matrix, Vector
from zkjax.likelihood.joint.margins import latent
from zkjax.likelihood.joint.problem import Grids
from zkjax.likelihood.joint.structure import JointRows, JointStructure
from zkjax.likelihood.loglik import weighted_sum
from zkjax.likelihood.louis import Evaluation
from zkjax.runtime.hints import compute_once
from zkjax.runtime.linear import total
from zkjax.runtime.sums import Product, gram, grams, symmetric_from_blocks

JointPoints = tuple[Float[Array, " _points"], ...]
"""The points of each margin."""
_ByPair = Float[Array, "pairs rows"]

# The arguments of a pair are the first response's two ends, the second's, and then the correlation.
_RHO = 4


def latents(
    structure: JointStructure, grids: Grids, rows: JointRows[Array], points: JointPoints, x: Vector, derive: bool
) -> list[Derivatives]:
    """Return each margin's `latent`."""
    by_margin = [x[where] for where in structure.slices]
    return list(map(partial(latent, derive=derive), structure.margins, grids, rows.margins, points, by_margin))


def _pair_arguments(structure: JointStructure, margins: list[Derivatives], x: Vector) -> list[_ByPair]:
    """Return the arguments of `_dependence` for all the pairs."""
    ends = [
        jnp.stack([margins[pair[member]].value[end] for pair in structure.pairs])
        for member in range(2)
        for end in (1, 2)
    ]
    return [*ends, jnp.broadcast_to(x[structure.correlations, None], ends[0].shape)]


def _dependence(*arguments: _ByPair) -> _ByPair:
    """Return `log_dependence`, given the four ends and Fisher's z of the correlation."""
    return log_dependence(Sides(*arguments[:_RHO]), compute_once(jnp.tanh(arguments[_RHO])))


def _row_values(margins: list[Derivatives], dependence: _ByPair) -> Float[Array, " rows"]:
    """Return each row's log-likelihood. A margin counts once for each of its pairs."""
    return (len(margins) - 1) * sum(margin.value[0] for margin in margins) + total(dependence)


def loglik(
    structure: JointStructure, grids: Grids, rows: JointRows[Array], points: JointPoints, x: Vector
) -> Float[Array, ""]:
    """Return the log-likelihood, as a plain function that JAX can differentiate to any order."""
    margins = latents(structure, grids, rows, points, x, derive=False)
    return weighted_sum(rows.weight, _row_values(margins, _dependence(*_pair_arguments(structure, margins, x))))


class Pairwise:
    """The log-likelihood of some rows at one `x`, with its derivatives."""

    def __init__(
        self, structure: JointStructure, grids: Grids, rows: JointRows[Array], points: JointPoints, x: Vector
    ) -> None:
        self._structure = structure
        self._rows = rows
        self._margins = latents(structure, grids, rows, points, x, derive=True)
        arguments = compute_once(_pair_arguments(structure, self._margins, x))
        (dependence, slopes), (_, curvatures) = partials(lambda *at: partials(_dependence, at), arguments)
        self._dependence: _ByPair = dependence
        self._slopes: Float[Array, "5 pairs rows"] = compute_once(slopes)
        self._curvatures: Float[Array, "5 5 pairs rows"] = compute_once(curvatures)

    def _places(self, response: int) -> list[tuple[int, slice]]:
        """Return the number of each pair that has a response, and where that response's ends are in its arguments."""
        numbered = enumerate(self._structure.pairs)
        return [(number, _ends_of(pair.index(response))) for number, pair in numbered if response in pair]

    @cached_property
    def _latent_slopes(self) -> list[Float[Array, "3 rows"]]:
        """For each margin, the derivatives of a row's log-likelihood in its `Latent`."""
        by_margin = []
        for response in range(len(self._margins)):
            in_ends = [self._slopes[ends, number] for number, ends in self._places(response)]
            in_log_probability = jnp.full_like(self._rows.weight, len(in_ends))
            by_margin.append(jnp.concatenate([in_log_probability[None], sum(in_ends[1:], in_ends[0])]))
        return by_margin

    @cached_property
    def _jacobians(self) -> list[Float[Array, "3 _parameters rows"]]:
        """For each margin, the derivatives of its `Latent` in its parameters."""
        by_margin = []
        for margin, rows in zip(self._margins, self._rows.margins):
            by_part = []
            for part, score in enumerate(margin.score):
                design = rows.design(part)
                by_part.append(score[:, None] if design is None else score[:, None] * design[None])
            by_margin.append(compute_once(jnp.concatenate(by_part, axis=1)))
        return by_margin

    def row_scores(self) -> Float[Array, "parameters rows"]:
        """Return the gradient of one observation of each row."""
        pairs = zip(self._latent_slopes, self._jacobians)
        of_margins = [total(slopes[:, None] * jacobian) for slopes, jacobian in pairs]
        return jnp.where(self._rows.weight[None] > 0, jnp.concatenate([*of_margins, self._slopes[_RHO]]), 0)

    def _of_latent_curvature(self, response: int) -> Float[Array, "_parameters _parameters"]:
        """Return the term of one margin's Hessian that comes from the second derivatives of its `Latent`."""
        rows = self._rows.margins[response]
        margin = self._margins[response]
        weighted = rows.weight[None] * self._latent_slopes[response]
        products = {
            (i, j): Product(rows.design(i), rows.design(j), total(weighted * entry))
            for (i, j), entry in margin.hessian.items()
        }
        return symmetric_from_blocks(grams(products), len(margin.score))

    def _through_ends(self, response: int, curvature: Float[Array, "2 2 rows"]) -> Float[Array, "2 _parameters rows"]:
        """Return second derivatives in some two ends and in a margin's ends, with its parameters for the latter."""
        jacobian = self._jacobians[response]
        return curvature[:, 0, None] * jacobian[None, 1] + curvature[:, 1, None] * jacobian[None, 2]

    def _hessian_rows(self, response: int) -> Float[Array, "_parameters parameters"]:
        """Return one margin's rows of the Hessian, with 0 in the columns of the earlier margins."""
        places = self._places(response)
        own = [self._curvatures[ends, ends, number] for number, ends in places]
        columns = [self._through_ends(response, sum(own[1:], own[0]))]
        for later in range(response + 1, len(self._margins)):
            number = self._structure.pair_number[response, later]
            columns.append(self._through_ends(later, self._curvatures[_ends_of(0), _ends_of(1), number]))
        columns += [self._curvatures[ends, _RHO, number][:, None] for number, ends in places]
        by_end = compute_once(jnp.concatenate(columns, axis=1))
        jacobian = self._jacobians[response]
        sums = gram(jacobian[1], by_end[0], self._rows.weight) + gram(jacobian[2], by_end[1], self._rows.weight)

        where = self._structure.slices[response]
        first_rho = self._structure.correlations.start
        positions = [*range(where.start, first_rho), *(first_rho + number for number, _ in places)]
        placing = np.eye(self._structure.size)
        return sums @ placing[positions] + self._of_latent_curvature(response) @ placing[where]

    def _hessian(self) -> Matrix:
        """Return the Hessian. A correlation enters one pair alone, so their block is diagonal."""
        in_correlations = self._curvatures[_RHO, _RHO] @ self._rows.weight
        last_rows = in_correlations[:, None] * np.eye(self._structure.size)[self._structure.correlations]
        upper = jnp.concatenate([*map(self._hessian_rows, range(len(self._margins))), last_rows])
        return jnp.where(np.tri(len(upper), dtype=bool), upper.T, upper)

    def evaluation(self) -> Evaluation:
        """Return the log-likelihood with its gradient and observed information."""
        value = weighted_sum(self._rows.weight, _row_values(self._margins, self._dependence))
        return Evaluation(value, compute_once(self.row_scores()) @ self._rows.weight, -self._hessian())


def _ends_of(member: int) -> slice:
    """Return where the ends of a pair's first or second response stand among its arguments."""
    return slice(2 * member, 2 * member + 2)
