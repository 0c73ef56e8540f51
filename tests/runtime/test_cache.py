"""The cache on disk: what it is keyed on, its bounds, and that no fault in it changes a result."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ZINB, CompileCounter

import zkjax as zk
from zkjax.likelihood.frequencies import CellKind
from zkjax.likelihood.structure import Structure
from zkjax.runtime import cache
from zkjax.runtime.batching import Kernel, run
from zkjax.runtime.planning import Cost
from zkjax.runtime.recipes import Recipe
from zkjax.solvers.tables import solve_table


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setenv("ZKJAX_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def entries(root):
    return sorted(path for path in root.rglob("*") if path.is_file())


def fetch(key, content):
    """Return what is stored under the key, which is `content` if nothing was."""
    return cache.stored_or_made(key, lambda: content, lambda code: code, lambda stored: stored)


def test_an_entry_serves_only_its_key_and_its_settings(root, monkeypatch):
    assert [fetch("a", 1), fetch("a", 2), fetch("b", 3)] == [1, 1, 3]
    with jax.default_matmul_precision("highest"):
        assert fetch("a", 4) == 4
    monkeypatch.setenv("JAX_SOME_FLAG", "1")
    assert fetch("a", 5) == 5
    assert jax.config.jax_compilation_cache_dir is None


def test_the_folder_is_private_and_one_variable_turns_it_off(root, monkeypatch):
    fetch("a", 1)
    assert root.stat().st_mode & 0o777 == 0o700
    root.chmod(0o777)
    assert fetch("a", 2) == 2
    root.chmod(0o700)
    monkeypatch.setenv("ZKJAX_CACHE_DIR", "")
    assert [fetch("a", 3), fetch("b", 4)] == [3, 4]
    assert len(entries(root)) == 1


def test_an_entry_serves_only_its_version_of_the_platform(root, monkeypatch):
    card = mock.Mock(device_kind="H100")
    monkeypatch.setattr(cache, "chosen_devices", lambda: [card])

    def with_cuda(version):
        card.client.platform_version = version
        return fetch("a", version)

    assert [with_cuda("cuda 12"), with_cuda("cuda 13")] == ["cuda 12", "cuda 13"]
    assert fetch("a", "unused") == "cuda 13"


def test_where_owners_cannot_be_read_only_the_home_folder_serves(root, tmp_path, monkeypatch):
    monkeypatch.delattr(os, "getuid")
    monkeypatch.setattr(Path, "home", lambda: tmp_path / "home")
    assert [fetch("a", 1), fetch("a", 2)] == [1, 2]
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    assert [fetch("a", 3), fetch("a", 4)] == [3, 3]


def test_a_mac_is_known_by_its_processor_and_not_its_host_name(monkeypatch):
    def folder_name(host, processor):
        monkeypatch.setattr(platform, "node", lambda: host)
        monkeypatch.setattr(subprocess, "check_output", lambda *_, **__: processor)
        return cache._processor.__wrapped__()

    monkeypatch.setattr(sys, "platform", "darwin")
    assert (
        folder_name("at-home", "Apple M1") == folder_name("at-work", "Apple M1") != folder_name("at-work", "Apple M3")
    )


def test_a_damaged_or_misplaced_entry_is_made_again(root):
    fetch("a", "first")
    (first,) = entries(root)
    sound = first.read_bytes()
    for attempt, damaged in enumerate([b"", sound[:-1], sound.replace(b"first", b"worst")]):
        first.write_bytes(damaged)
        assert fetch("a", attempt) == fetch("a", "unused") == attempt
    fetch("b", "second")
    (second,) = set(entries(root)) - {first}
    shutil.copy(second, first)
    assert fetch("a", "again") == "again"


@pytest.mark.parametrize(("limit", "value"), [("_MOST_ENTRIES", 3), ("_MOST_BYTES", 3500)])
def test_the_entries_used_longest_ago_make_room(limit, value, root, monkeypatch):
    monkeypatch.setattr(cache, limit, value)
    for key in "abc":
        fetch(key, key * 1000)
    for path in entries(root):
        os.utime(path, (0, {b"a": 1, b"b": 2, b"c": 3}[path.read_bytes()[500:501]]))
    (foreign := path.with_name("notes.txt")).write_text("not an entry")
    fetch("a", "unused")
    fetch("d", "d" * 1000)
    assert len(entries(root)) == 4
    assert foreign.exists()
    assert [fetch(key, "gone")[0] for key in "acdb"] == list("acdg")


def test_nothing_is_stored_once_the_source_has_changed(root, monkeypatch):
    monkeypatch.setattr(cache, "_source_stamps", dict)
    assert fetch("a", 1) == 1
    assert not entries(root)


def test_only_zkjaxs_own_code_is_known_by_name():
    class Own(zk.Binomial):
        pass

    def key(base):
        structure = Structure.of(zk.Model(base, inflate=[0]))
        assert structure.bounded.any()  # fills what the structure remembers
        return cache.key_of(Recipe(solve_table, (structure, CellKind.TAIL, "louis"), None, (), (), None))

    assert len({key(zk.Binomial(4)), key(zk.Binomial(5)), key(ZINB.base)} - {None}) == 3
    for base in (Own(4), zk.PowerSeries(lambda y: -y), zk.PowerSeries(jnp.negative), zk.PowerSeries(np.negative)):
        assert key(base) is None


def test_a_users_function_is_known_by_what_it_computes(root, monkeypatch):
    monkeypatch.setenv("ZKJAX_COMPILE", "always")

    def looked_up(last):
        table = np.append(np.zeros(50_000), last)
        return run(Kernel(lambda i: jnp.asarray(table)[i], (), Cost(1, 1, 1)), (np.array([50_000]),)).item()

    def scaled(factor):
        with CompileCounter() as counter:
            found = run(Kernel(lambda x: factor * x, (), Cost(1, 1, 1)), (np.ones(1),))
        return found.item(), counter.count

    assert [scaled(3), scaled(3 + 1e-15), scaled(3)] == [(3, 1), (3 + 1e-15, 1), (3, 0)]
    assert [looked_up(1), looked_up(2), looked_up(1)] == [1, 2, 1]


SCRIPT = """
import jax, zkjax as zk
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
fit = zk.fit(zk.Model("poisson", inflate=[0]), {0: 112, 1: 52, 2: 26, 3: 8, 4: 2})
print(fit.params.tolist(), fit.se("louis").tolist(), fit.se("bootstrap").tolist())
print(len(events))
"""


@pytest.mark.slow
def test_a_later_process_traces_nothing_unless_any_source_has_changed(root, tmp_path):
    package = shutil.copytree(Path(zk.__file__).parent, tmp_path / "copy" / "zkjax")

    def process():
        command = [sys.executable, "-c", SCRIPT]
        output = subprocess.run(command, cwd=package.parent, capture_output=True, text=True, check=True).stdout
        numbers, events = output.splitlines()
        return numbers, int(events) > 0

    numbers, has_traced = process()
    assert has_traced
    assert process() == (numbers, False)
    with (package / "distributions" / "special.py").open("a") as source:
        source.write("\n")
    assert process() == (numbers, True)


@pytest.mark.slow
@pytest.mark.parametrize("event", ["event", "event.replace('cache_hits', 'renamed')", "'silence'"])
def test_what_jaxs_own_cache_has_served_does_not_spoil_ours(event, root, tmp_path):
    renaming = f"""
from jax._src import monitoring
record = monitoring.record_event
monitoring.record_event = lambda event, **facts: record({event}, **facts)
"""
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}

    def numbers():
        command = [sys.executable, "-c", renaming + SCRIPT]
        return subprocess.check_output(command, env=os.environ | settings, text=True).splitlines()[0]

    first = numbers()
    assert entries(tmp_path / "jax")
    shutil.rmtree(root)
    assert [numbers(), numbers()] == [first, first]
