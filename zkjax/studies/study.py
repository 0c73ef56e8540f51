"""`Study`: the design of a Monte Carlo study."""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from zkjax import limits
from zkjax.data.table import Table
from zkjax.errors import InputError, probability, require_choice, whole_number
from zkjax.inference.covariance import SE_METHODS, check_se_method
from zkjax.inference.hypotheses.nesting import nest
from zkjax.inference.intervals import INTERVAL_METHODS
from zkjax.solvers.routes import check_method
from zkjax.studies import runner
from zkjax.studies.covariates import Covariates
from zkjax.studies.describing import digest, plain
from zkjax.studies.hypotheses import CRITERIA, check_applies, checked_test, stand_in
from zkjax.studies.result import StudyResult
from zkjax.studies.scenario import Scenario
from zkjax.studies.simulation import ESTIMATORS
from zkjax.studies.specification import Specification


class SampleSize(NamedTuple):
    n: int
    tried: pd.DataFrame
    """The power at each n of the search, with its Monte Carlo SE."""


def _listed(what: str, given: Any, check: Callable[[Any], Any], least: int = 0) -> list[Any]:
    values = [given] if isinstance(given, str | Mapping) or not isinstance(given, Iterable) else list(given)
    checked = [check(value) for value in values]
    if len(checked) < least:
        raise InputError(f"{what} is empty")
    for position, value in enumerate(checked):
        if value in checked[:position]:
            raise InputError(f"{what} repeats {value!r}")
    return checked


def _names(what: str, given: Any, choices: Sequence[str]) -> list[str]:
    return _listed(what, given, lambda name: require_choice(f"entry of {what}:", name, choices) or name)  # type: ignore[func-returns-value]


def _by_name(what: str, given: Any) -> dict[str, Any]:
    if given is not None and not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise InputError(f"{what} must be a dict with names as keys")
    return dict(given or {})


def _grid(params: Any) -> list[dict[str, float]]:
    """Each dict gives one scenario, or with lists as values, all their combinations."""
    settings: list[dict[str, float]] = []
    for entry in params if isinstance(params, list | tuple) else [params]:
        if not hasattr(entry, "items"):
            raise InputError(f"params must be dicts of true values by name, not {entry!r}")
        axes = {
            name: list(v) if isinstance(v, Iterable) and not isinstance(v, str) else [v] for name, v in entry.items()
        }
        limits.require_within(
            "the number of scenarios", len(settings) + math.prod(map(len, axes.values())), limits.SCENARIOS
        )
        settings += [dict(zip(axes, values)) for values in itertools.product(*axes.values())]
    if not settings:
        raise InputError("params gives no scenario")
    return settings


class Study:
    """Draw `replicates` datasets from `truth` at each of `params` and `n`, and fit all `models` to each.

    `truth` and each model is a `Model`, or a dict with `model` and any of `formula`, `inflation`, `dispersion`
    and `method`. `formula` is the default for all of them. `covariates` maps names to distributions or values;
    they are drawn afresh unless `fixed_covariates`. `generator(key, params, n, **covariates)`, a JAX function,
    can stand in for the truth.

    `se`, `intervals`, `estimators` and `criteria` list methods by name. `tests` maps names to dicts such as
    `{"test": "lr", "null": "poisson", "full": "zip"}`, and `statistics` to JAX functions `(y, weights, fits)`.
    `levels` are confidence levels; a test at level 0.95 rejects at 5%.
    """

    def __init__(
        self,
        truth: Any = None,
        params: Any = None,
        n: Any = None,
        replicates: int = 1000,
        seed: int = 0,
        *,
        models: Mapping[str, Any] | None = None,
        se: Any = ("hessian",),
        levels: Any = (0.95,),
        intervals: Any = ("wald",),
        estimators: Any = ("ml",),
        tests: Mapping[str, Any] | None = None,
        criteria: Any = (),
        resamples: int = 999,
        formula: str | None = None,
        covariates: Any = None,
        fixed_covariates: bool = False,
        generator: Callable[..., Any] | None = None,
        statistics: Mapping[str, Callable[..., Any]] | None = None,
    ) -> None:
        if (truth is None) == (generator is None) or (truth is None and not models):
            raise InputError("a study needs either a truth, or a generator and the models to fit")
        self.truth = None if truth is None else Specification.of("truth", truth, formula)
        named = _by_name("models", models) or {"model": truth}
        self.models = {name: Specification.of(f"the model {name!r}", given, formula) for name, given in named.items()}
        self.n = _listed("n", n, lambda size: whole_number("n", size, 1, limits.SAMPLE_SIZE), 1)
        self.replicates = whole_number("replicates", replicates, 1, limits.REPLICATES)
        self.seed, self.resamples = (
            whole_number("seed", seed),
            whole_number("resamples", resamples, 2, limits.RESAMPLES),
        )
        self.levels = _listed("levels", levels, lambda level: probability("a level", level), 1)
        self.se, self.intervals = (
            _names("se", se, SE_METHODS),
            _names("intervals", intervals, INTERVAL_METHODS),
        )
        self.estimators = list(dict.fromkeys(["ml", *_names("estimators", estimators, ESTIMATORS)]))
        self.criteria = _names("criteria", criteria, CRITERIA)
        self.tests = {name: checked_test(name, test, self.models) for name, test in _by_name("tests", tests).items()}
        self.generator, self.statistics = generator, _by_name("statistics", statistics)
        if not all(map(callable, [generator or callable, *self.statistics.values()])) or not isinstance(
            fixed_covariates, bool
        ):
            raise InputError("generator and statistics must be functions, and fixed_covariates true or false")
        self.fixed_covariates = fixed_covariates
        recipes = [
            None if c is None else Covariates.of(c)
            for c in (covariates if isinstance(covariates, list) else [covariates])
        ]
        settings = _grid({} if params is None and generator else params)
        self.scenarios = [Scenario(self, setting, recipe) for recipe in recipes for setting in settings]
        self._check_methods(self.scenarios[0])

    def _check_methods(self, scenario: Scenario) -> None:
        pilot, fits = scenario._pilot(max(self.n)), {}
        for name, bound in scenario.models.items():
            fits[name] = stand_in(bound, pilot)
            try:
                for method in {bound.specification.method} | ({"moments", "conditional"} & set(self.estimators)):
                    check_method(fits[name].problem, method)
                for method in self.se:
                    check_se_method(bound.template.structure, "auto", method)
            except InputError as error:
                raise InputError(f"the model {name!r}: {error}") from None
        for test in self.tests.values():
            check_applies(test, fits)
        for null, full in itertools.pairwise(fits.values() if "stepwise" in self.criteria else ()):
            nest(null, full.problem)

    def _described(self) -> dict[str, Any]:
        """All that a folder's blocks depend on."""
        described = {
            key: plain(value)
            for key, value in vars(self).items()
            if key not in ("replicates", "scenarios", "truth", "models")
        }
        covariates = [s.covariates and digest(s.covariates.recipe) for s in self.scenarios]
        models = {name: vars(specification) for name, specification in self.models.items()}
        return described | plain(
            {
                "truth": self.truth and vars(self.truth),
                "models": models,
                "params": [s.params for s in self.scenarios],
                "covariates": covariates,
            }
        )

    def _layout(self) -> dict[str, Any]:
        """All that is needed to summarise blocks."""
        return {
            "scenarios": [
                s.params | ({"covariates": s.covariates.label()} if s.covariates else {}) for s in self.scenarios
            ],
            "truths": [{name: s.true_values(bound) for name, bound in s.models.items()} for s in self.scenarios],
            "models": list(self.models),
            "wald": "wald" in self.intervals,
            **{key: getattr(self, key) for key in ("n", "levels", "se", "estimators")},
        }

    def run(self, out: Any = None, client: Any = None, *, progress: bool | None = None) -> StudyResult:
        """`out` is a folder to store blocks in and to resume from. `client` is a Dask client."""
        if out is None:
            rows = self.replicates * len(self.scenarios) * len(self.n) * len(self.models)
            limits.require_within("the number of fits to hold in memory", rows, limits.ARRAY_CELLS // 10, "pass out=")
        return runner.run(self, out, client, progress)

    def data(self, replicate: int, n: int | None = None, scenario: int = 0) -> Any:
        """Redraw one replicate: a `Table`, or with covariates a frame whose counts are in the column `y`."""
        number = whole_number("replicate", replicate)
        own = self.scenarios[whole_number("scenario", scenario, 0, len(self.scenarios) - 1)]
        rows, frame = own.draw(self.n[0] if n is None else whole_number("n", n, 1), number, number + 1)
        if frame is not None:
            return frame.assign(y=rows.count[0].astype(np.int64))
        seen = rows.weight[0] > 0
        return Table.from_counts(rows.count[0, seen], rows.weight[0, seen])

    def sample_size(self, test: str, power: float = 0.8, *, scenario: int = 0, most: int = 10**6) -> SampleSize:
        """The smallest n at which a test, at the first of `levels`, reaches `power`; found by bisection.

        A replicate whose test has no value counts as not rejecting.
        """
        require_choice("test", test, self.tests)
        goal, trial, tried = probability("power", power), copy.copy(self), {}
        vars(trial).update(se=[], intervals=[], estimators=["ml"], criteria=[], statistics={}, levels=self.levels[:1])
        trial.tests, trial.scenarios = (
            {test: self.tests[test]},
            [self.scenarios[whole_number("scenario", scenario, 0, len(self.scenarios) - 1)]],
        )
        low, high, trial.n = 1, math.inf, self.n[:1]
        while high - low > 1:
            row = trial.run()._select(measure="rejection").iloc[0]
            rate, n = np.nan_to_num(row["value"]) * row["used"] / self.replicates, trial.n[0]
            tried[n] = (n, rate, math.sqrt(rate * (1 - rate) / self.replicates))
            low, high = (low, n) if rate >= goal else (n, high)
            if low >= most:
                raise InputError(f"the power is only {rate:.3f} at n = {n:,}; raise `most` to search further")
            trial.n = [min(2 * low, most) if math.isinf(high) else int(low + high) // 2]
        return SampleSize(int(high), pd.DataFrame(sorted(tried.values()), columns=["n", "power", "mcse"]))

    @classmethod
    def load(cls, path: Any, replicates: int | None = None) -> "Study":
        """Read a TOML design file. Nothing in it runs as code."""
        from zkjax.studies.design_file import arguments_of

        arguments = arguments_of(path)
        if replicates is not None:
            arguments["replicates"] = replicates
        return cls(**arguments)

    def __repr__(self) -> str:
        return f"Study({len(self.scenarios)} scenarios, n={self.n}, {self.replicates:,} replicates)"
