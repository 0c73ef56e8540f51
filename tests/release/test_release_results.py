"""Every case gives what release 0.2.0 gave."""

import pandas as pd
import pytest

from release.cases import TOPICS, cases_of
from release.results import differences, plain, recorded, result_of

# Topics in one group run in one process, where they share compiled code.
GROUPS = {
    "models": "release_models",
    **dict.fromkeys(["regression", "effects", "columns"], "release_regression"),
    **dict.fromkeys(["mixed", "designs"], "release_mixed"),
    **dict.fromkeys(["joint", "joint_batches"], "release_joint"),
}


def every_case():
    for topic in TOPICS:
        group = pytest.mark.xdist_group(GROUPS.get(topic, "release_tables"))
        for name, case in cases_of(topic).items():
            marks = [group, pytest.mark.slow] if getattr(case, "slow", False) else [group]
            yield pytest.param(topic, name, marks=marks)


@pytest.mark.parametrize(("topic", "name"), list(every_case()))
def test_case(topic, name):
    case = cases_of(topic)[name]
    if hasattr(case, "needs"):
        pytest.importorskip(case.needs)
    mismatches = list(differences(result_of(case), recorded(topic)[name]))
    assert not mismatches, "\n".join(mismatches[:20])


@pytest.mark.parametrize("topic", TOPICS)
def test_every_record_has_its_case(topic):
    assert set(recorded(topic)) == set(cases_of(topic))


@pytest.mark.parametrize(
    "changed",
    [
        pd.Series({"lam": 2.0000001, "pi_0": 0.25}),
        pd.Series({"lam": 2.0, "pi_0": float("nan")}),
        pd.Series({"lam": 2.0, "pi_1": 0.25}),
        pd.Series({"lam": 2.0}),
        pd.DataFrame([{"lam": 2.0, "pi_0": 0.25}]),
        {"lam": 2.0, "pi_0": 0.25},
    ],
)
def test_a_changed_result_is_noticed(changed):
    expected = plain(pd.Series({"lam": 2.0, "pi_0": 0.25}))
    assert not list(differences(plain(pd.Series({"lam": 2.000000001, "pi_0": 0.25})), expected))
    assert list(differences(plain(changed), expected))
