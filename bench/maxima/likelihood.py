"""The log-likelihood of an inflated regression, at many parameter vectors at once."""

import itertools

import numpy as np

from bench.maxima.bases import BASES, Rows


def _log_one_plus_exp(values):
    """Return log(1 + the sum of the arrays' exponentials)."""
    top = np.maximum(np.max(values, axis=0), 0)
    return top + np.log(np.exp(-top) + sum(np.exp(value - top) for value in values))


def _mixture(base, log_odds, at_points):
    """Return the rows of the mixture, whose predictors are the base's and then each mass's log-odds."""
    log_total = _log_one_plus_exp(log_odds)
    own_odds = np.select(at_points, log_odds, -np.inf)
    log_joint = np.logaddexp(base.value, own_odds)
    from_base = np.exp(base.value - log_joint)
    from_mass = np.exp(own_odds - log_joint)
    doubt = from_base * from_mass
    masses = [np.exp(odds - log_total) for odds in log_odds]

    first = [from_base * score for score in base.first]
    first += [from_mass * at_point - mass for at_point, mass in zip(at_points, masses)]

    size = len(base.first)
    second = [[None] * len(first) for _ in first]
    for i, j in itertools.combinations_with_replacement(range(len(first)), 2):
        if j < size:
            entry = from_base * base.second[i][j] + doubt * base.first[i] * base.first[j]
        elif i < size:
            entry = -doubt * base.first[i] * at_points[j - size]
        elif i == j:
            entry = doubt * at_points[i - size] - masses[i - size] * (1 - masses[i - size])
        else:
            entry = masses[i - size] * masses[j - size]
        second[i][j] = second[j][i] = entry
    return Rows(log_joint - log_total, first, second)


class Likelihood:
    """One dataset's likelihood. Parameters come in zkjax's order: the base's, alpha or nu, then each mass's."""

    def __init__(self, dataset, offset=0):
        self.dataset = dataset
        self.offset = offset
        self.at_points = [dataset.y == point for point in dataset.points]
        self.base_designs = [dataset.X]
        self.dispersion = None
        """The position of alpha or nu among the parameters, if the base has one."""
        if dataset.base != "poisson":
            self.base_designs.append(np.ones((len(dataset.y), 1)))
            self.dispersion = dataset.X.shape[1]
        self.designs = self.base_designs + [dataset.Z] * len(dataset.points)
        edges = np.cumsum([0] + [design.shape[1] for design in self.designs])
        self.size = edges[-1]
        self.blocks = [slice(*ends) for ends in itertools.pairwise(edges)]
        self.mass_blocks = self.blocks[len(self.base_designs) :]
        self._products = {
            (i, j): np.einsum("ra,rb->rab", self.designs[i], self.designs[j]).reshape(len(dataset.y), -1)
            for i, j in itertools.combinations_with_replacement(range(len(self.designs)), 2)
        }

    def base_predictors(self, params):
        """Return the base's predictor, and its dispersion if it has one, for parameters of shape (starts, size)."""
        eta = params[:, self.blocks[0]] @ self.dataset.X.T + self.offset
        dispersion = [params[:, block] for block in self.blocks[1 : len(self.base_designs)]]
        return [eta, *dispersion]

    def base_rows(self, params):
        """Return the base's log-probabilities and their derivatives."""
        return BASES[self.dataset.base](self.dataset.y, *self.base_predictors(params))

    def rows(self, params):
        """Return the log-probabilities and their derivatives in each predictor."""
        log_odds = [params[:, block] @ self.dataset.Z.T for block in self.mass_blocks]
        return _mixture(self.base_rows(params), log_odds, self.at_points)

    @np.errstate(all="ignore")
    def evaluate(self, params):
        """Return the values, gradients and Hessians. A value is minus infinity if it cannot be computed."""
        rows = self.rows(params)
        value = rows.value.sum(axis=1)
        gradient = np.hstack([score @ design for score, design in zip(rows.first, self.designs)])
        hessian = np.empty((len(params), self.size, self.size))
        for (i, j), products in self._products.items():
            block = (rows.second[i][j] @ products).reshape(len(params), self.designs[i].shape[1], -1)
            hessian[:, self.blocks[i], self.blocks[j]] = block
            hessian[:, self.blocks[j], self.blocks[i]] = block.mT
        is_usable = np.isfinite(value + hessian.sum(axis=(1, 2)))
        return np.where(is_usable, value, -np.inf), gradient, hessian


def loglik(dataset, params):
    """Return a dataset's log-likelihood at one vector of parameters."""
    values, _, _ = Likelihood(dataset).evaluate(np.array([params], dtype=float))
    return float(values[0])
