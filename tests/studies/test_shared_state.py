"""A study's blocks run side by side, so they must leave alone what Python keeps once for all threads."""

import ast
import gc
import traceback
import warnings
from unittest import mock

import pytest
from support import ZIP

import zkjax as zk
from zkjax.runtime.recipes import without_collecting
from zkjax.studies.blocks import Task
from zkjax.studies.simulation import simulate

STUDY = {
    "truth": ZIP,
    "params": {"Intercept": 0.7, "x": 0.3, "pi_0": 0.2},
    "n": 80,
    "replicates": 2,
    "formula": "y ~ x",
    "covariates": {"g": {"distribution": "categorical", "levels": ["a", "b"]}, "x": "normal"},
    "models": {"wide": {"model": zk.Model("poisson"), "formula": "y ~ (C(g, levels=['b', 'a']) + np.exp(x))**2"}},
    "estimands": {"at_one": lambda model: model.mean(x=1)},
}


@pytest.mark.parametrize("fixed", [False, True])
def test_a_block_parses_no_code_and_sets_no_filter_of_warnings(fixed, monkeypatch):
    study = zk.Study(**STUDY, fixed_covariates=fixed)
    task = Task(scenario=0, n=80, start=0, stop=2)
    simulate(study, task)  # an import may do either, once
    callers = []
    catch_warnings = warnings.catch_warnings

    def watched(**arguments):
        callers.append(traceback.extract_stack(limit=2)[0].filename)
        return catch_warnings(**arguments)

    with monkeypatch.context() as patch:
        patch.setattr(ast, "parse", parse := mock.Mock(wraps=ast.parse))
        patch.setattr(warnings, "catch_warnings", watched)
        simulate(study, task)
    parse.assert_not_called()
    assert not [caller for caller in callers if caller.startswith(zk.__path__[0])]


def test_the_collector_runs_again_if_one_pause_ends_as_another_begins(monkeypatch):
    first = without_collecting()
    first.__enter__()

    def answer_as_the_first_ends():
        first.__exit__(None, None, None)
        return False

    try:
        with monkeypatch.context() as patch:
            patch.setattr(gc, "isenabled", answer_as_the_first_ends)
            with without_collecting():
                pass
        assert gc.isenabled()
    finally:
        gc.enable()
