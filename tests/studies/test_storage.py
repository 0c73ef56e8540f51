"""Study folders and design files, with real processes where a crash or a cluster is the point."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from support import ZIP, blocks, wait_for_blocks

import zkjax as zk
from zkjax.studies import runner, storage
from zkjax.studies.record import described, layout_of

pytestmark = pytest.mark.xdist_group("studies")
VERSION_1 = Path(__file__).parent.parent / "formats" / "version_1"
LONG_DESIGN = """
truth = { base = "poisson", inflate = [0] }
params = { lam = [1, 2, 3], pi_0 = [0.1, 0.3] }
n = [50, 100, 200, 400]
replicates = 5000
se = ["louis"]
"""


def study(replicates=300, seed=1):
    return zk.Study(ZIP, {"lam": [1, 2], "pi_0": 0.2}, [50, 80], replicates, seed)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.summary(), second.summary(), rtol=1e-9, atol=1e-13)


def test_a_finished_folder_loads_and_reruns_without_work(tmp_path, monkeypatch):
    stored = study().run(tmp_path)
    assert_same(stored, study().run())
    monkeypatch.setattr(runner, "simulate", lambda *_: pytest.fail("a stored block was recomputed"))
    assert_same(study().run(tmp_path), stored)
    pd.testing.assert_frame_equal(zk.StudyResult.load(tmp_path).estimates(), stored.estimates())
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert (manifest["format"], manifest["seed"], manifest["versions"][0]["zkjax"]) == (1, 1, zk.__version__)


def test_more_replicates_extend_a_folder_and_fewer_lose_nothing(tmp_path):
    study(300).run(tmp_path)
    before = blocks(tmp_path)
    assert_same(study(700).run(tmp_path), study(700).run())
    assert_same(study(200).run(tmp_path), study(200).run())
    assert set(before) < set(blocks(tmp_path))
    assert zk.StudyResult.load(tmp_path).replicates == 700


def test_another_design_or_writer_or_a_foreign_folder_is_refused(tmp_path):
    study().run(tmp_path / "run")
    with pytest.raises(ValueError, match=r"another design \(seed\)"):
        study(seed=2).run(tmp_path / "run")
    design = study()
    with (
        storage.Folder(tmp_path / "run").writing(described(design), 300, layout_of(design)),
        pytest.raises(ValueError, match="another run"),
    ):
        design.run(tmp_path / "run")
    with pytest.raises(ValueError, match="holds no study"):
        design.run(tmp_path)


def test_damaged_blocks_are_found_and_recomputed(tmp_path):
    whole = study().run(tmp_path)
    flipped, cut, *_ = blocks(tmp_path)
    content = bytearray(flipped.read_bytes())
    content[2000] ^= 1
    flipped.write_bytes(content)
    cut.write_bytes(cut.read_bytes()[:100])
    assert "600 of 1,200 replicates are missing or damaged" in zk.StudyResult.load(tmp_path).notes[0]
    again = study().run(tmp_path)
    assert_same(again, whole)
    assert again.notes == ["Damaged blocks, which were recomputed: 2."]


def test_a_cut_off_manifest_costs_no_block(tmp_path):
    whole = study().run(tmp_path)
    before = {path: path.stat().st_mtime_ns for path in blocks(tmp_path)}
    manifest = tmp_path / "manifest.json"
    manifest.write_text(manifest.read_text()[:200])
    for attempt in (zk.StudyResult.load, study().run):
        with pytest.raises(zk.InputError, match="is damaged .*: delete that file and run the same design"):
            attempt(tmp_path)
    manifest.unlink()
    with pytest.raises(zk.InputError, match="has blocks but no manifest.json: run the same design"):
        zk.StudyResult.load(tmp_path)
    others = [study(seed=2), zk.Study(ZIP, {"lam": [2, 1], "pi_0": 0.2}, [50, 80], 300, 1), study(), study()]
    others[2].n = [50]
    others[3].se = ["louis"]
    for other in others:
        with pytest.raises(zk.InputError, match="another design made its block"):
            other.run(tmp_path)
    assert_same(study().run(tmp_path), whole)
    assert {path: path.stat().st_mtime_ns for path in blocks(tmp_path)} == before


def test_blocks_without_a_manifest_are_refused_to_a_model_that_agrees_on_most_replicates(tmp_path):
    def fitting(model):
        return zk.Study(ZIP, {"lam": 2, "pi_0": 0.3}, 100, 300, models={"m": model})

    fitting(ZIP).run(tmp_path)
    (tmp_path / "manifest.json").unlink()
    with pytest.raises(zk.InputError, match="another design made its block"):
        fitting(zk.Model(modify=[0])).run(tmp_path)


def test_blocks_without_a_manifest_or_a_digest_are_judged_by_their_replicates(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("zkjax.studies.runner.design_digest", lambda *_: "")
        whole = study().run(tmp_path)
    before = blocks(tmp_path)
    (tmp_path / "manifest.json").unlink()
    with pytest.raises(zk.InputError, match="another design made its block"):
        study(seed=2).run(tmp_path)
    assert_same(study().run(tmp_path), whole)
    assert blocks(tmp_path) == before


def test_a_stale_lock_without_flock_says_how_to_go_on(tmp_path, monkeypatch):
    def no_flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr("fcntl.flock", no_flock)
    study(100).run(tmp_path)
    (lock := tmp_path / "writer.held").write_text("4242\nanother-machine\n")
    with pytest.raises(zk.InputError, match=f"If none is.* delete {lock} and run again"):
        study().run(tmp_path)
    lock.unlink()
    assert_same(study().run(tmp_path), study().run())


def test_a_full_disk_leaves_the_folder_resumable(tmp_path, monkeypatch):
    def replace(source, target, real=os.replace):
        if "s1-" in str(target):
            raise OSError(errno.ENOSPC, "No space left on device")
        real(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", replace)
        with pytest.raises(OSError, match="No space"):
            study().run(tmp_path)
    assert len(list((tmp_path / "blocks").iterdir())) == 2
    assert_same(study().run(tmp_path), study().run())


def test_a_version_1_folder_and_design_still_open(tmp_path):
    folder = shutil.copytree(VERSION_1 / "results", tmp_path / "results")
    expected = pd.read_csv(VERSION_1 / "summary.csv")
    for result in (zk.StudyResult.load(folder), zk.Study.load(VERSION_1 / "design.toml").run(folder)):
        result.export(tmp_path / "summary.csv")
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "summary.csv"), expected, rtol=1e-10, atol=1e-13)
    assert [path.name for path in blocks(folder)] == [path.name for path in blocks(VERSION_1 / "results")]
    manifest = folder / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"format": 1', '"format": 2'))
    with pytest.raises(ValueError, match="upgrade zkjax"):
        zk.StudyResult.load(folder)


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ("replicate = 5", "unknown key 'replicate' \\(did you mean 'replicates'"),
        ("seed = 'one'", "seed must be a whole number"),
        ("models.a = { bse = 'cmp' }", "key in models.a: 'bse'"),
        ("covariates.x = 'normal'\nformula = 'y ~ I(open(\"made\", \"w\"))'", "runs no code"),
        ("covariates.x = 'normal'\nformula = '~ exit'", "unknown covariate"),
        ("covariates.x = { distribution = 'normal', sd = -1 }", "invalid settings"),
        ("generator = 'os.system'", "unknown key 'generator'"),
        ("levels = [", "not valid TOML"),
    ],
)
def test_a_wrong_design_file_is_named(tmp_path, extra, words):
    (path := tmp_path / "design.toml").write_text(LONG_DESIGN + extra)
    with pytest.raises(ValueError, match=words):
        zk.Study.load(path)


@pytest.fixture
def long_design(tmp_path):
    (path := tmp_path / "design.toml").write_text(LONG_DESIGN)
    return path


@pytest.mark.slow
@pytest.mark.parametrize(("stop", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_killed_run_resumes(long_design, tmp_path, stop, code):
    command = [sys.executable, "-m", "zkjax", "study", long_design, "--out", tmp_path / "out", "--replicates", "30000"]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler)
    ) as process:
        wait_for_blocks(tmp_path / "out", 3)
        process.send_signal(stop)
        assert (b"Traceback" in process.stderr.read(), process.wait()) == (False, code)
    kept = blocks(tmp_path / "out")
    assert 3 <= len(kept) < 24
    assert subprocess.run(command, capture_output=True, check=True).stderr == b""
    assert set(kept) < set(blocks(tmp_path / "out"))
    assert_same(zk.StudyResult.load(tmp_path / "out"), zk.Study.load(long_design, 30_000).run())


@pytest.mark.slow
def test_several_devices_share_a_study(long_design, tmp_path):
    script = f"""
import jax, zkjax as zk
from zkjax.runtime import batching
seen, compiled = set(), batching.executable
def watched(*key):
    def call(*arrays):
        result = compiled(*key)(*arrays)
        seen.add(len(jax.tree.leaves(result)[0].sharding.device_set))
        return result
    return call
batching.executable = watched
zk.Study.load({str(long_design)!r}).run({str(tmp_path / "out")!r})
assert max(seen) == 4, seen
"""
    subprocess.run([sys.executable, "-c", script], env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, check=True)
    assert_same(zk.StudyResult.load(tmp_path / "out"), zk.Study.load(long_design).run())


@pytest.mark.slow
def test_a_formula_sees_the_callers_names_and_they_belong_to_the_design(tmp_path):
    def study(terms, factor):
        truth = {"model": zk.Model(), "formula": "y ~ x"}
        models = {"fitted": {"model": zk.Model(), "formula": f"y ~ {terms}"}}
        params = {"Intercept": 0.5, "x": 0.4}
        return zk.Study(truth, params, n=40, replicates=4, covariates={"x": "normal"}, models=models)

    def slope(result, name):
        return result.summary().query(f"parameter == '{name}' and measure == 'mean'")["value"].item()

    plain = slope(study("x", 1).run(), "x")
    assert slope(study("I(factor * x)", 2).run(tmp_path), "I(factor * x)") == pytest.approx(plain / 2)
    study("I(factor * x)", 2).run(tmp_path)
    with pytest.raises(zk.InputError, match="formula_names"):
        study("I(factor * x)", 3).run(tmp_path)
