"""`Study`: the public face of a Monte Carlo study."""

import copy
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from zkjax import limits
from zkjax.data.formulas.scope import caller_scope
from zkjax.data.formulas.text import split
from zkjax.data.table import Table
from zkjax.errors import InputError, probability, require_choice, warn_at_callers_line, whole_number
from zkjax.inference.covariance import SE_METHODS
from zkjax.inference.intervals import INTERVAL_METHODS
from zkjax.studies.blocks import Task
from zkjax.studies.columns import ESTIMATORS
from zkjax.studies.covariates import CovariatesArgument
from zkjax.studies.design import (
    DRAWS,
    Statistic,
    StudyDesign,
    TrueValues,
    check_methods,
    checked_dict,
    checked_list,
    checked_names,
    dataset_count,
    sample_sizes,
    scenarios_of,
)
from zkjax.studies.design_file import arguments_of
from zkjax.studies.device.reach import check_reach
from zkjax.studies.estimands.definitions import EstimandArgument, checked_estimand
from zkjax.studies.groups.arguments import grid_of_groups, require_no_groups
from zkjax.studies.groups.plan import FEWEST_GROUPS, Groups
from zkjax.studies.groups.sizes import GroupSizes, SizesArgument
from zkjax.studies.hypotheses import CRITERIA, checked_test
from zkjax.studies.joint.checks import check_joint_methods, require_joint_options
from zkjax.studies.joint.scenario import JointScenario
from zkjax.studies.joint.specification import JointArgument, JointSpecifications, is_joint
from zkjax.studies.own.definitions import MethodArgument, checked_method
from zkjax.studies.own.replicates import Replicate, Replicates
from zkjax.studies.results.result import StudyResult
from zkjax.studies.runner import run_study
from zkjax.studies.scenario import CountGenerator, Scenario
from zkjax.studies.simulation import drawn_replicates
from zkjax.studies.specification import ModelArgument, Specification

if TYPE_CHECKING:
    from distributed import Client


# Only this very object stands for "not given".
_DEFAULT_SE = ("hessian",)


class SampleSize(NamedTuple):
    """What `Study.sample_size` returns.

    Attributes:
        n: The smallest sample size at which the simulated power reaches its goal.
        tried: A row for each `n` of the search, with its `power` and that power's Monte Carlo error, `mcse`. In a
            grouped design, its first column is the number of `groups`.

    Examples:
        >>> import zkjax as zk
        >>> tests = {"lam": {"test": "theta", "model": "model", "theta": 2.5}}
        >>> params = {"lam": 2, "pi_0": 0.2}
        >>> study = zk.Study(zk.Model("poisson", inflate=[0]), params, n=100, replicates=200, tests=tests)
        >>> size = study.sample_size("lam", power=0.8)
        >>> size.tried[size.tried["n"].between(size.n - 1, size.n)].round(3)
             n  power   mcse
        3  127  0.785  0.029
        4  128  0.815  0.027
    """

    n: int
    tried: pd.DataFrame

    @property
    def groups(self) -> int | None:
        """The number of groups that hold the `n` observations, or None if the design has no groups.

        Examples:
            >>> import zkjax as zk
            >>> design = {"groups": 4, "group_size": 5, "group_covariates": {"trt": [0, 1]}, "formula": "y ~ trt"}
            >>> tests = {"trt": {"test": "wald", "model": "model", "term": "trt"}}
            >>> study = zk.Study(zk.Model(), {"Intercept": 1, "trt": 0.7}, replicates=50, tests=tests, **design)
            >>> size = study.sample_size("trt")
            >>> size.groups, size.n
            (4, 20)
        """
        if "groups" not in self.tried:
            return None
        return int(self.tried["groups"][self.tried["n"] == self.n].iloc[0])


def _least_that_is_enough(is_enough: Callable[[int], bool], first: int, too_small: int, most: int) -> int | None:
    """Return the least number above `too_small` that is enough, by doubling and bisection, or None if `most` is not."""
    large_enough = math.inf
    trial = first
    while large_enough - too_small > 1:
        if is_enough(trial):
            large_enough = trial
        else:
            too_small = trial
        if too_small >= most:
            return None
        trial = min(2 * too_small, most) if math.isinf(large_enough) else int(too_small + large_enough) // 2
    return int(large_enough)


def _checked_groups(
    groups: object, group_size: object, covariates: CovariatesArgument | None, specifications: list[Specification]
) -> list[Groups]:
    """Return the groups of each cell of the design's grid; none if its rows are not grouped."""
    if groups is None:
        require_no_groups(specifications, group_size, covariates)
        return []
    if group_size is None:
        raise InputError("groups needs group_size, the number of observations in each")
    counts = checked_list(
        "groups", groups, lambda count: whole_number("groups", count, FEWEST_GROUPS, limits.ARRAY_CELLS), least=1
    )
    sizes = checked_list("group_size", group_size, GroupSizes.of, least=1)
    return grid_of_groups(counts, sizes, covariates, specifications)


def _specifications(
    models: Mapping[str, object] | None, truth: object, defaults: Mapping[str, str | None]
) -> dict[str, Specification]:
    """Return the models to fit. If none is given, the truth is fitted, under the name "model"."""
    named: Mapping[str, object] = checked_dict("models", models) or {"model": truth}
    return {name: Specification.of(f"the model {name!r}", model, defaults) for name, model in named.items()}


def _with_maximum_likelihood(estimators: list[str]) -> list[str]:
    """Return the estimators with "ml" first, since errors, intervals and tests all rest on it."""
    return ["ml", *(estimator for estimator in estimators if estimator != "ml")]


def _warn_of_old_response(formula: str, pilot: pd.DataFrame | None) -> None:
    """Warn if the covariates hold the formula's response, which an own method might take for the drawn counts."""
    response, terms = split(formula)
    if terms and response != "y" and pilot is not None and response in pilot:
        warn_at_callers_line(
            f"the drawn counts are in the column 'y' of a method's data; {response!r} is one of the covariates, "
            "and keeps its given values",
            UserWarning,
        )


class Study(StudyDesign):
    """A Monte Carlo study: draw `replicates` datasets at each of `params` and `n`, and fit all `models` to each.

    A replicate's data depend only on the seed, the content of its scenario, n and its number. The arguments are
    checked at once, and nothing is drawn until `run`. Except for `params`, `formula`, `exposure`, `offset`,
    `covariates` and those of groups, each stays readable, in its checked form, as the attribute of the same name.
    A joint `truth` and its `models` do not.

    Args:
        truth: The model that draws the data: a `Model`, or a dict with `model` and any of `formula`, `inflation`,
            `dispersion`, `exposure`, `offset`, `method` and `quadrature`. A dict of such entries by response is a
            joint model, as in `fit_joint`.
        params: The true values by name. A dict gives one scenario, or with lists as values all their combinations;
            a list of dicts gives those of each.
        n: A sample size, or several. A grouped design has `groups` and `group_size` in its place.
        replicates: The number of datasets for each scenario at each n.
        seed: The seed of the data and of every bootstrap.
        models: The models to fit, by name, each in the form of `truth`. By default it is the truth, named "model".
            Under a joint truth, each has some or all of its responses.
        se: Methods of `Fit.se`. If a model has more than two responses, the default is "sandwich".
        levels: Confidence levels. A test at level 0.95 rejects at 5%.
        intervals: Methods of `Fit.confint`. "wald" and "wald_link" use each of `se`.
        estimators: Any of "moments", "conditional", "bias_corrected", "nonparametric_bias_corrected" and "cox_snell".
            Maximum likelihood, "ml", is always among them.
        tests: Tests by name, each a dict such as `{"test": "lr", "null": "poisson", "full": "zip"}`. "lr", "wald",
            "score" and "gradient" take `null`, `full` and perhaps `method`; "vuong" takes `first`, `second` and
            perhaps `correction`; "theta" takes `model`, `theta` and perhaps `method` and `pi_0`; "chi_square" takes
            `model` and perhaps `min_expected`; and "find_inflation" takes `model`. "wald", "lr" and "score" may instead
            take one `model` and a `term`, which is any hypothesis of `Fit.test`; "wald" then also takes `se` and
            `cluster`. For a joint model, "independence" takes `model` and perhaps `method`.
        criteria: Ways to choose among the models: "aic", "bic", "abe", "chi_square", or "stepwise", which tests them in
            their order at the first of `levels`.
        resamples: The number of resamples of every bootstrap.
        formula: The formula of the truth and of each model that gives none of its own.
        covariates: A dict from each name to "normal", "uniform" or "bernoulli", to a dict of `distribution` and its
            settings, or to values, which are repeated to length n. It may also be a frame, a function of a NumPy
            generator and n, or a list of these, each of which is combined with all of `params`.
        fixed_covariates: Whether covariates are drawn once for each n, rather than afresh for each replicate.
        generator: A JAX function `(key, params, n, **covariates)` that returns n counts, in place of `truth`.
        statistics: JAX functions `(y, weights, fits)` by name, each of which returns one number for a replicate.
            `fits[model][parameter]` is an estimate, and rows of weight 0 are padding.
        draws: "numpy", or "device" to draw, fit and judge each replicate inside compiled code, which is faster in a
            long study. The two give a seed different data. "device" warns if a method needs the data on the host.
        estimands: Quantities that each model estimates, by name. Each is a JAX function of a model `m`, which has
            `m.params`, and `m.mean()`, `m.variance()`, `m.pmf(y)` and `m.cdf(y)` at the covariates given as keywords.
            It may also be "mean", "variance" or "P(Y = 0)"; a dict such as `{"estimand": "ratio", "covariate": "trt"}`;
            or a dict of `function` and `truth`, which is a number or a function of `params`.
        methods: Your own methods by name, each a function `(data, fits)` that gets a replicate's `data` and its `Fit`
            of each model. By parameter or estimand, it returns a dict with any of `estimate`, `se`, `lower`, `upper`
            and `pvalue`. An exception counts as a failure. `{"function": ..., "vmap": True}` compiles one in JAX.
        exposure: The covariate that is the exposure of the truth, and of each model that gives none of its own.
        offset: The same for an offset.
        groups: A number of groups, or several, for formulas with random effects such as "y ~ trt + (1 | site)". The
            data then have the column that follows the bar, or else one named "group".
        group_size: The number of observations in each group, or a list of alternatives. For unequal sizes, an
            alternative is a list that is repeated over the groups, or a dict of their `mean` and `cv`.
        group_covariates: Covariates that are constant within a group, in the form of `covariates`. Given values are
            shared out evenly, so `{"trt": [0, 1]}` puts half of the groups in each arm.

    Attributes:
        scenarios: An entry for each combination of groups, covariates and true values. Its `params` are those values.

    Raises:
        InputError: If an argument is wrong, or a method does not apply to one of the models.

    Examples:
        >>> import zkjax as zk
        >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, n=100, replicates=200)
        >>> study
        Study(1 scenarios, n=[100], 200 replicates)
        >>> study.run().summary().query("measure == 'mse'")[["parameter", "value", "mcse"]].round(4)
           parameter   value    mcse
        6        lam  0.0414  0.0044
        12      pi_0  0.0036  0.0004
    """

    def __init__(
        self,
        truth: ModelArgument | JointArgument | None = None,
        params: TrueValues | Sequence[TrueValues] | None = None,
        n: int | Iterable[int] | None = None,
        replicates: int = 1000,
        seed: int = 0,
        *,
        models: Mapping[str, ModelArgument | JointArgument] | None = None,
        se: str | Iterable[str] = _DEFAULT_SE,
        levels: float | Iterable[float] = (0.95,),
        intervals: str | Iterable[str] = ("wald",),
        estimators: str | Iterable[str] = ("ml",),
        tests: Mapping[str, Mapping[str, object]] | None = None,
        criteria: str | Iterable[str] = (),
        resamples: int = 999,
        formula: str | None = None,
        covariates: CovariatesArgument | list[CovariatesArgument | None] | None = None,
        fixed_covariates: bool = False,
        generator: CountGenerator | None = None,
        statistics: Mapping[str, Statistic] | None = None,
        draws: str = "numpy",
        estimands: Mapping[str, EstimandArgument] | None = None,
        methods: Mapping[str, MethodArgument] | None = None,
        exposure: str | None = None,
        offset: str | None = None,
        groups: int | Iterable[int] | None = None,
        group_size: SizesArgument | Iterable[SizesArgument] | None = None,
        group_covariates: CovariatesArgument | None = None,
    ) -> None:
        """Check the arguments, which the class's docstring describes."""
        if (truth is None) == (generator is None) or (truth is None and not models):
            raise InputError("a study needs either a truth, or a generator and the models to fit")
        require_choice("draws", draws, DRAWS)
        defaults = {"formula": formula, "exposure": exposure, "offset": offset}
        joint = JointSpecifications.of(truth, models, defaults) if is_joint(truth) else None
        true_model = None if truth is None or joint else Specification.of("truth", truth, defaults)
        fitted_models = {} if joint else _specifications(models, truth, defaults)
        model_names = list(joint.models if joint else fitted_models)
        default_se = "sandwich" if joint and joint.is_pairwise else "hessian"
        specifications = [*fitted_models.values(), *filter(None, [true_model])]
        all_groups = _checked_groups(groups, group_size, group_covariates, specifications)
        if all_groups:
            if n is not None:
                raise InputError("groups and group_size decide n, so leave it out")
            if draws == "device":
                raise InputError('draws="device" does not draw groups: use draws="numpy"')
            n = sorted({of_cell.n for of_cell in all_groups})
        super().__init__(
            truth=true_model,
            models=fitted_models,
            n=checked_list("n", n, lambda size: whole_number("n", size, 1, limits.SAMPLE_SIZE), least=1),
            replicates=whole_number("replicates", replicates, 1, limits.REPLICATES),
            seed=whole_number("seed", seed),
            resamples=whole_number("resamples", resamples, 2, limits.RESAMPLES),
            levels=checked_list("levels", levels, lambda level: probability("a level", level), least=1),
            se=checked_names("se", default_se if se is _DEFAULT_SE else se, SE_METHODS),
            intervals=checked_names("intervals", intervals, INTERVAL_METHODS),
            estimators=_with_maximum_likelihood(checked_names("estimators", estimators, ESTIMATORS)),
            criteria=checked_names("criteria", criteria, CRITERIA),
            tests={
                name: checked_test(name, test, model_names, default_se)
                for name, test in checked_dict("tests", tests).items()
            },
            generator=generator,
            statistics=checked_dict("statistics", statistics),
            estimands={
                name: checked_estimand(name, entry) for name, entry in checked_dict("estimands", estimands).items()
            },
            methods={name: checked_method(name, entry) for name, entry in checked_dict("methods", methods).items()},
            fixed_covariates=fixed_covariates,
            draws=draws,
            scenarios=[],
        )
        functions: list[object] = list(self.statistics.values())
        if generator:
            functions.append(generator)
        if not all(map(callable, functions)) or not isinstance(fixed_covariates, bool):
            raise InputError("generator and statistics must be functions, and fixed_covariates true or false")
        if joint:
            require_joint_options(self, bool(all_groups))
            self.scenarios = scenarios_of(self, params, covariates, [], caller_scope(), partial(JointScenario, joint))
            check_joint_methods(self)
            return
        self.scenarios = scenarios_of(self, params, covariates, all_groups, caller_scope())
        check_methods(self)
        if self.methods and formula:
            _warn_of_old_response(formula, self.scenarios[0].pilot(max(self.n)))
        if draws == "device":
            check_reach(self)

    @classmethod
    def load(cls, path: str | os.PathLike[str], replicates: int | None = None) -> "Study":
        """Return the study that a TOML design file describes. Nothing in the file runs as code.

        Args:
            path: The file. Its keys are the arguments of `Study`, other than `generator`, `statistics` and `methods`.
            replicates: A number of replicates to use in place of the file's.

        Returns:
            The study, checked but not run.

        Raises:
            InputError: If the file cannot be read, or has a wrong key or value.

        Examples:
            >>> from pathlib import Path
            >>> import zkjax as zk
            >>> design = '''
            ... truth = { base = "poisson", inflate = [0] }
            ... params = { lam = 2, pi_0 = 0.2 }
            ... n = 100
            ... '''
            >>> _ = Path("design.toml").write_text(design)
            >>> zk.Study.load("design.toml", replicates=200)
            Study(1 scenarios, n=[100], 200 replicates)
        """
        arguments = arguments_of(path)
        if replicates is not None:
            arguments["replicates"] = replicates
        return cls(**arguments)

    def __repr__(self) -> str:
        """Return the size of the study."""
        return f"Study({len(self.scenarios)} scenarios, n={self.n}, {self.replicates:,} replicates)"

    def run(
        self, out: str | os.PathLike[str] | None = None, client: "Client | None" = None, *, progress: bool | None = None
    ) -> StudyResult:
        """Return the result of drawing and fitting every replicate.

        Args:
            out: A folder to store the replicates in, block by block. A second run resumes it, or with more
                `replicates` extends it. Without a folder, they are held in memory.
            client: A Dask client, whose cluster then computes the blocks in place of this machine's cores.
            progress: Whether to show a progress bar in a terminal or notebook; by default, only for a long run.

        Returns:
            The result. Failed fits are counted in it, and never redrawn.

        Raises:
            InputError: If the folder holds another design or other files, or another run is writing to it.

        Examples:
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, n=100, replicates=200)
            >>> len(study.run(out="results").estimates())
            200
            >>> study.replicates = 300
            >>> len(study.run(out="results").estimates())  # computes only the last 100
            300
        """
        if out is None:
            fits = dataset_count(self) * len(self.scenarios[0].model_names)
            limits.require_within("the number of fits to hold in memory", fits, limits.ARRAY_CELLS // 10, "pass out=")
        self.estimands = {name: estimand.current() for name, estimand in self.estimands.items()}
        self.methods = {name: method.current() for name, method in self.methods.items()}
        return run_study(self, out, client, progress)

    def _scenario(self, number: int) -> Scenario:
        """Return a scenario, or raise `InputError` if none has this number."""
        return self.scenarios[whole_number("scenario", number, 0, len(self.scenarios) - 1)]

    def data(self, replicate: int, n: int | None = None, scenario: int = 0) -> Table | pd.DataFrame:
        """Return the data of one replicate, drawn again exactly as `run` draws them.

        Args:
            replicate: The replicate's number, from 0.
            n: The sample size; by default, the study's first. In a grouped design, the scenario decides it.
            scenario: The scenario's number, as in `StudyResult.scenarios`.

        Returns:
            A `Table`, or with covariates a frame whose counts are in the column `y`. Groups are numbered from 0.
            A joint truth gives a frame with a column for each response.

        Examples:
            >>> import zkjax as zk
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), {"lam": 2, "pi_0": 0.2}, n=100, replicates=200)
            >>> study.data(0).frequency.astype(int).tolist()
            [33, 21, 24, 15, 3, 2, 2]
        """
        number = whole_number("replicate", replicate, most=limits.REPLICATES if self.draws == "device" else math.inf)
        chosen = self._scenario(scenario)
        position = self.scenarios.index(chosen)
        size = sample_sizes(self, chosen)[0] if n is None else whole_number("n", n, 1)
        if chosen.groups and size != chosen.groups.n:
            raise InputError(f"the groups of scenario {scenario} give n = {chosen.groups.n}: choose by scenario alone")
        if isinstance(chosen, JointScenario):
            return chosen.draw_joint(size, number, number + 1).frame_of(0)
        drawn = drawn_replicates(self, Task(position, size, number, number + 1))
        return Replicate(Replicates(drawn, np.array([number]), {}), 0).data()

    def _power(self, test: str, scenario: Scenario, n: int) -> float:
        """Return the share of all replicates in which a test rejects, from a run that computes nothing else."""
        trial = copy.copy(self)
        trial.scenarios = [scenario]
        trial.n = [n]
        trial.tests = {name: planned for name, planned in self.tests.items() if name == test}
        trial.methods = {name: method for name, method in self.methods.items() if name == test and not trial.tests}
        trial.levels = self.levels[:1]
        trial.estimators = ["ml"]
        trial.se = []
        trial.intervals = []
        trial.criteria = []
        trial.statistics = {}
        trial.estimands = {}
        rejections = trial.run().summary().query("measure == 'rejection'")
        if len(rejections) != 1:
            raise InputError(f"a sample size needs one p-value from the method {test!r}, not {len(rejections)}")
        rejection = rejections.iloc[0]
        return np.nan_to_num(rejection["value"]) * rejection["used"] / self.replicates

    def sample_size(self, test: str, power: float = 0.8, *, scenario: int = 0, most: int = 10**6) -> SampleSize:
        """Return the smallest n at which a test, at the first of `levels`, reaches a power.

        The search doubles the study's first n until the power is reached, and then bisects. Each step simulates
        `replicates` datasets. A replicate whose test has no value counts as not rejecting.

        In a grouped design it varies the number of groups, from the scenario's own, and keeps their size. It tries only
        numbers that keep the arms balanced, if the scenario's does.

        Args:
            test: The name of one of the study's `tests`, or of one of its `methods` that returns one p-value.
            power: The goal.
            scenario: The number of the scenario under which the power is found.
            most: The n past which the search gives up.

        Returns:
            The sample size `n`, and in `tried` the power at each step, with its Monte Carlo standard error. In a
            grouped design, the answer is its number of `groups`.

        Raises:
            InputError: If the power is still short of its goal at n = `most`.

        Examples:
            >>> import zkjax as zk
            >>> tests = {"lam": {"test": "theta", "model": "model", "theta": 2.5}}
            >>> params = {"lam": 2, "pi_0": 0.2}
            >>> study = zk.Study(zk.Model("poisson", inflate=[0]), params, n=100, replicates=200, tests=tests)
            >>> study.sample_size("lam", power=0.8).n
            128
        """
        require_choice("test", test, [*self.tests, *self.methods])
        goal = probability("power", power)
        alternative = self._scenario(scenario)
        groups = alternative.groups
        # The search counts in steps: of one observation, or of as many groups as fill each arm once.
        step = groups.balanced_step if groups else 1
        tried = {}

        def is_enough(steps: int) -> bool:
            trial = alternative.with_group_count(steps * step) if groups else alternative
            n = trial.groups.n if trial.groups else steps
            rate = self._power(test, trial, n)
            mcse = math.sqrt(rate * (1 - rate) / self.replicates)
            tried[steps] = {"groups": steps * step, "n": n, "power": rate, "mcse": mcse}
            return rate >= goal

        if groups:
            most_steps = math.ceil(most / groups.sizes.mean / step)
            found = _least_that_is_enough(is_enough, groups.count // step, (FEWEST_GROUPS - 1) // step, most_steps)
        else:
            found = _least_that_is_enough(is_enough, self.n[0], 1, most)
        if found is None:
            last = tried[max(tried)]
            raise InputError(
                f"the power is only {last['power']:.3f} at n = {last['n']:,}; raise `most` to search further"
            )
        table = pd.DataFrame([tried[steps] for steps in sorted(tried)])
        return SampleSize(int(tried[found]["n"]), table if groups else table.drop(columns="groups"))
