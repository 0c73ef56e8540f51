"""Jobs that measure a share of a study's time, and not its speed."""

import contextlib
import subprocess
import sys
import tempfile
import time
from unittest import mock

import jax

import zkjax as zk
from bench import data
from bench.ours import model
from zkjax.runtime import batching
from zkjax.runtime.threads import serially
from zkjax.studies.papers import paper

_CLUSTER = """
import sys
from distributed import LocalCluster
if __name__ == "__main__":
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        print(cluster.scheduler_address, flush=True)
        sys.stdin.read()
"""


def tables(replicates, draws):
    return zk.Study(model("zkip"), data.INTERIOR, 1000, replicates, se="louis", levels=[0.9, 0.95, 0.99], draws=draws)


def regressions(replicates, draws):
    params = {"Intercept": 0.8, "x1": 0.3, "x2": -0.2, "pi_0": 0.3}
    covariates = {"x1": "normal", "x2": "bernoulli"}
    return zk.Study(model("zip"), params, 1000, replicates, formula="y ~ x1 + x2", covariates=covariates, draws=draws)


def bootstraps(replicates, draws):
    study = paper("xavier-et-al").studies(replicates, 0)["zmpl"]
    study.draws = draws
    return study


def outside_compiled_code(study):
    """Return the share of a warm run and its summary, on one thread, in which no executable is called or awaited."""
    inside = 0.0

    def timed(recipe, executable=batching.executable):
        def call(*arrays):
            nonlocal inside
            began = time.perf_counter()
            results = jax.block_until_ready(executable(recipe)(*arrays))
            inside += time.perf_counter() - began
            return results

        return call

    study.run(progress=False).summary()
    with mock.patch.object(batching, "executable", timed):
        began = time.perf_counter()
        serially(lambda _: study.run(progress=False).summary(), None)
        return 1 - inside / (time.perf_counter() - began)


@contextlib.contextmanager
def client_of_a_cluster():
    """Yield the client of two workers. Their scheduler has a process of its own, as it has on a real cluster."""
    from distributed import Client

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen([sys.executable, "-c", _CLUSTER], **pipes) as cluster,
        Client(cluster.stdout.readline().strip()) as client,
    ):
        yield client


def clients_time(client, study, is_stored):
    """Return the processor time of this process for each second of the workers', in a warm run with its summary."""

    def clocks():
        return time.process_time(), sum(client.run(time.process_time).values())

    def run():
        with tempfile.TemporaryDirectory() as folder:
            client_before, workers_before = clocks()
            study.run(folder if is_stored else None, client, progress=False).summary()
            client_after, workers_after = clocks()
        return (client_after - client_before) / (workers_after - workers_before)

    replicates = study.replicates
    study.replicates = replicates // 20
    run()
    study.replicates = replicates
    return run()
