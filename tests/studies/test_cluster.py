"""Studies on a Dask cluster of real processes."""

import json
import os
import signal
import subprocess
import sys
import threading
import time

import pandas as pd
import pytest
from support import ZIP, blocks, wait_for_blocks

import zkjax as zk
from zkjax.studies import runner, storage
from zkjax.studies.cluster import client as cluster_client

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]
# IPython keeps a cell's source where this puts it: in the memory of its own process.
NOTEBOOK_CELL = """
import jax, zkjax as zk

def generator(key, params, n, x):
    return jax.random.poisson(key, jax.numpy.exp(x), (n,))

def covariates(rng, n):
    return {"x": rng.normal(size=n)}

def coefficient(y):
    return -jax.scipy.special.gammaln(y + 1)

def shifted(data, fits, rng):
    return {"mean": {"estimate": fits["m"].params["lam"] + data.lower.max() + rng.random()}}

own = {"shifted": shifted, "jax": {"function": lambda data, fits: {"mean": {"estimate": data.n}}, "vmap": True}}
studies = [
    zk.Study(zk.Model(), {"lam": 2}, 30, 4, models={"m": zk.Model()}, estimands={"mean": lambda m: m.mean()},
             methods=own),
    zk.Study(n=30, replicates=4, generator=generator, covariates=covariates, models={"m": zk.Model()}, se=[]),
    zk.Study(zk.Model(zk.PowerSeries(coefficient)), {"theta": 2}, 30, 4, models={"m": zk.Model()}, se=[]),
]
"""


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        yield client


def study(replicates=300, **options):
    return zk.Study(ZIP, {"lam": [1, 2, 3], "pi_0": [0.1, 0.3]}, [50, 100, 200, 400], replicates, se="louis", **options)


def set_version(client, package, version):
    client.run(lambda: setattr(__import__(package), "__version__", version))


def test_workers_tally_and_store_and_give_the_local_results(client, tmp_path, monkeypatch):
    expected = study().run()
    monkeypatch.setattr(runner, "tally", lambda *_: pytest.fail("the client tallied"))
    assert study().run(client=client).estimates().equals(expected.estimates())
    monkeypatch.setattr(storage.Folder, "write", lambda *_: pytest.fail("the client wrote a block"))
    assert study().run(tmp_path, client).summary().equals(expected.summary())
    assert zk.StudyResult.load(tmp_path).summary().equals(expected.summary())


def test_workers_draw_and_fit_groups(client):
    params = {"Intercept": 1, "sd:site": 0.6}
    grouped = zk.Study(zk.Model(), params, replicates=2, formula="y ~ (1 | site)", groups=8, group_size=4)
    pd.testing.assert_frame_equal(grouped.run(client=client).estimates(), grouped.run().estimates())


def test_workers_need_no_shared_disk_and_replace_damaged_blocks(client, tmp_path, monkeypatch):
    def unseen(design, layout, invitation, digest, real=runner.Job):
        return real(design, layout, tmp_path / "elsewhere" / invitation.name, digest)

    monkeypatch.setattr(runner, "Job", unseen)
    study().run(tmp_path, client)
    assert len(blocks(tmp_path)) == 24
    blocks(tmp_path)[5].write_bytes(b"")
    result = study(200).run(tmp_path, client)
    pd.testing.assert_frame_equal(result.summary(), study(200).run().summary(), rtol=1e-9)
    assert result.notes == ["Damaged blocks, which were recomputed: 1."]


def test_short_blocks_travel_together(client, monkeypatch):
    lengths = []
    learn = cluster_client.Cluster._learn_from

    def spy(cluster, report):
        lengths.append(len(report.blocks))
        learn(cluster, report)

    monkeypatch.setattr(cluster_client.Cluster, "_learn_from", spy)
    monkeypatch.setattr(cluster_client, "_SECONDS_OF_A_RUN", 1e6)
    study().run(client=client)
    assert sum(lengths) == 24 > 2 * len(lengths)


def test_a_notebooks_functions_draw_the_same_data_on_workers(client, monkeypatch):
    lines = NOTEBOOK_CELL.splitlines(keepends=True)
    monkeypatch.setitem(__import__("linecache").cache, "<cell 1>", (len(NOTEBOOK_CELL), None, lines, "<cell 1>"))
    cell = {"__name__": "__main__"}
    exec(compile(NOTEBOOK_CELL, "<cell 1>", "exec"), cell)
    for design in cell["studies"]:
        assert design.run(client=client).estimates().equals(design.run().estimates())


def test_another_zkjax_is_refused_and_another_jax_is_recorded(client, tmp_path):
    import jax

    try:
        set_version(client, "zkjax", "0.0.9")
        with pytest.raises(zk.InputError, match="a worker has zkjax 0.0.9"):
            study().run(tmp_path, client)
        assert blocks(tmp_path) == []
        set_version(client, "zkjax", zk.__version__)
        set_version(client, "jax", "9.9")
        study().run(tmp_path, client)
    finally:
        set_version(client, "zkjax", zk.__version__)
        set_version(client, "jax", jax.__version__)
    versions = json.loads((tmp_path / "manifest.json").read_text())["versions"]
    assert [entry["jax"] for entry in versions] == [jax.__version__, "9.9"]


def test_the_command_takes_a_scheduler_and_device_draws(client, tmp_path):
    text = 'truth = {}\nparams = { lam = 2 }\nn = 30\nreplicates = 50\nse = []\ndraws = "device"'
    (design := tmp_path / "design.toml").write_text(text)
    flags = ["--scheduler", client.scheduler.address, "--out", tmp_path / "out"]
    subprocess.run([sys.executable, "-m", "zkjax", "study", design, *flags], capture_output=True, check=True)
    assert zk.StudyResult.load(tmp_path / "out").estimates().equals(zk.Study.load(design).run().estimates())


def test_a_lost_workers_blocks_are_done_again(client, tmp_path):
    victim, seen = next(iter(client.run(os.getpid).values())), []

    def kill():
        wait_for_blocks(tmp_path, 3)
        os.kill(victim, signal.SIGKILL)
        seen.append(len(blocks(tmp_path)))

    (killer := threading.Thread(target=kill)).start()
    result = study(3000).run(tmp_path, client)
    killer.join()
    assert seen[0] < 24
    assert result.summary().equals(study(3000).run().summary())


@pytest.mark.filterwarnings("error:the cluster has no workers")
def test_a_cluster_without_workers_says_so_and_the_study_resumes(client, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster_client, "_PATIENT_SECONDS", 0.5)
    monkeypatch.setattr(cluster_client, "_SECONDS_BETWEEN_LOOKS", 0.2)
    study(100).run(tmp_path, client)
    client.cluster.scale(0)
    while client.nthreads():
        time.sleep(0.05)
    with pytest.raises(UserWarning, match="has no workers .* running it again resumes it"):
        study().run(tmp_path, client)
    pd.testing.assert_frame_equal(study().run(tmp_path).summary(), study().run().summary(), rtol=1e-9)
