"""One block of a study: draw its replicates, and apply every method of the design to them."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from zkjax.errors import InputError
from zkjax.inference import bias, covariance, intervals
from zkjax.inference.fitted import Fitted
from zkjax.inference.resampling import Resampling, failures
from zkjax.studies.hypotheses import may_resample, picks, run_test
from zkjax.studies.scenario import STREAM, Drawn

if TYPE_CHECKING:
    from zkjax.studies.study import Study

Key = tuple[Any, ...]
Block = dict[Key, np.ndarray]
"""A value for each replicate, under keys such as ("se", model, method, parameter)."""

CORRECTED = {
    "bias_corrected": "bootstrap",
    "nonparametric_bias_corrected": "nonparametric_bootstrap",
    "cox_snell": "cox_snell",
}
ESTIMATORS = ("ml", "moments", "conditional", *CORRECTED)

# Work per block, which keeps a block to about a second and its arrays to a few megabytes.
_TABLES = 2**15
_TABLE_CELLS = 2**20
_ROWS = 2**17
_RESAMPLED_TABLES = 2**17


class Task(NamedTuple):
    scenario: int
    n: int
    start: int
    stop: int


def _evened(size: int, replicates: int) -> int:
    """Equal blocks that come in fours, so that the threads of a short study end together."""
    if replicates <= size or replicates > 32 * size:
        return size
    even = -(-replicates // max(4, replicates // (4 * size) * 4))
    return -(-even // STREAM) * STREAM if even > 4 * STREAM else max(even, 2)


def block_size(study: "Study", scenario: int, n: int) -> int:
    own = study.scenarios[scenario]
    size = min(_TABLES, (_TABLE_CELLS if own.window else _ROWS) // max(own.row_count(n), 32))
    named = [*study.se, *study.intervals, *study.estimators]
    if any(word in name for name in named for word in ("bootstrap", "percentile", "bca", "corrected")) or any(
        map(may_resample, study.tests.values())
    ):
        size = size * (_RESAMPLED_TABLES // _TABLES) // study.resamples
    elif {"jackknife", "profile"} & set(named):
        size //= 16
    return _evened(int(np.clip(size, 2, _TABLES)), study.replicates)


def _estimates(fitted: Fitted, estimator: str, plan: Resampling) -> np.ndarray:
    if estimator in CORRECTED:
        return bias.corrected(fitted, CORRECTED[estimator], plan)[0]
    return fitted.params if estimator == "ml" else Fitted.of(fitted.problem, estimator).params


def _by_parameter(study: "Study", fitted: Fitted, plan: Resampling) -> Iterator[tuple[Key, np.ndarray]]:
    """Plain Wald limits are left out, since they follow from the standard errors."""
    for estimator in study.estimators:
        yield ("estimate", estimator), _estimates(fitted, estimator, plan)
    errors = {m: covariance.standard_errors(fitted, covariance.variances(fitted, m, plan)) for m in study.se}
    yield from ((("se", method), values) for method, values in errors.items())
    for method in study.intervals:
        variants = {f"{se}_link": errors[se] for se in study.se} if method == "wald_link" else {method: None}
        for level in study.levels if method != "wald" else ():
            for label, own in variants.items():
                lower, upper, _ = intervals.interval(fitted, method, level, plan, own)
                yield from ((("lower", label, level), lower), (("upper", label, level), upper))


def _failed_resamples(fitted: Fitted) -> np.ndarray | None:
    counts = [failures(kept) for key, kept in fitted.memo.items() if isinstance(key, Resampling)]
    counts += [fitted.memo["jackknife"][1]] if "jackknife" in fitted.memo else []
    return np.where(fitted.ok, sum(counts), np.nan) if counts else None


@lru_cache(maxsize=64)
def _batched(statistic: Callable[..., Any]) -> Any:
    return jax.jit(jax.vmap(statistic))


def _user_statistic(name: str, statistic: Callable[..., Any], drawn: Drawn, params: Any, size: int) -> np.ndarray:
    rows = drawn.rows if drawn.frame is not None else drawn.rows.padded(drawn.rows.padded_length(32))
    with jax.enable_x64(True):
        values = np.array(
            _batched(statistic)(*(np.broadcast_to(a, (size, rows.length)) for a in rows[:2]), params), float
        )
    if values.shape != (size,):
        raise InputError(f"the statistic {name!r} must return one number, not an array of shape {values.shape[1:]}")
    return values


def simulate(study: "Study", task: Task) -> Block:
    scenario, plan = study.scenarios[task.scenario], Resampling(study.resamples, study.seed)
    workload = study.replicates * len(study.scenarios) * len(study.n)
    drawn = scenario.draw(task.n, task.start, task.stop, workload)
    identity: dict[str, Any] = {"stream": scenario.stream(task.n), "numbers": np.arange(task.start, task.stop)}
    names, fits, parts = list(scenario.models), {}, {}
    # Neighbouring blocks begin with different models, so that their threads compile different kernels.
    first = (study.n.index(task.n) + task.start // (task.stop - task.start)) % len(names)
    for name in names[first:] + names[:first]:
        bound = scenario.models[name]
        fits[name] = fitted = Fitted.of(
            bound.problem(drawn.rows, drawn.frame, workload), bound.specification.method, **identity
        )
        block: Block = {("status", name): fitted.solution.status}
        parts[name] = block
        for (kind, *rest), values in _by_parameter(study, fitted, plan):
            block |= {(kind, name, *rest, parameter): column for parameter, column in zip(bound.names, values.T.copy())}
        if (failed := _failed_resamples(fitted)) is not None:
            block["failed_resamples", name] = failed
    result: Block = {key: values for name in names for key, values in parts[name].items()}
    for name, test in study.tests.items():
        result["statistic", name], result["pvalue", name], failed = run_test(test, fits, plan)
        if failed is not None:
            result["test_failed_resamples", name] = failed
    for criterion in study.criteria:
        result["picked", criterion] = picks(criterion, [fits[name] for name in names], study.levels[0])
    for name, statistic in study.statistics.items():
        params = {model: dict(zip(scenario.models[model].names, fits[model].params.T)) for model in names}
        result["user", name] = _user_statistic(name, statistic, drawn, params, task.stop - task.start)
    return result
