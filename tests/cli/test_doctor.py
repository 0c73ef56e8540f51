"""`zkjax doctor`."""

import jax
import numpy as np
import pytest

from zkjax.cli import doctor
from zkjax.cli.main import run
from zkjax.runtime.devices.hardware import Hardware, planning_for


def test_a_gap_is_relative_and_a_missing_value_is_no_agreement():
    expected = np.array([[100, np.nan], [0.01, 1]])
    assert doctor.largest_gap(expected + 1e-3, expected) == pytest.approx(1e-3)
    assert doctor.largest_gap(np.nan_to_num(expected), expected) == np.inf
    assert doctor.largest_gap(np.array([1, 5]), np.array([1, np.inf])) == np.inf
    assert doctor.largest_gap(np.array([np.inf]), np.array([np.inf])) == 0


@pytest.mark.slow
def test_a_cpu_is_checked_against_numpy(capsys, quick_code):
    assert run(["doctor"]) == 0
    output = capsys.readouterr().out
    assert all(words in output for words in (f"jax {jax.__version__}", "cpu", "fits/s, NumPy", "The answers agree."))


@pytest.mark.slow
def test_a_device_is_checked_against_the_cpu_and_a_wrong_answer_fails(capsys, monkeypatch):
    def slightly_wrong(make=doctor._JOBS["ZIP study on the device"]):
        job = make()
        return lambda: job() * (1 + 1e-6)

    monkeypatch.setattr(doctor, "_JOBS", {"ZIP study on the device": slightly_wrong})
    with planning_for(Hardware(1, 2**30)):
        assert run(["doctor"]) == 1
    output = capsys.readouterr().out
    assert all(words in output for words in ("1.0 GB for JAX", "fits/s, device", "fits/s, CPU", "1e-06", "differ"))
