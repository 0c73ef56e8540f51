"""The manual's examples, docstrings and notebooks run, and the package installs."""

import doctest
import importlib
import os
import re
import shlex
import subprocess
import sys
import sysconfig
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from support import T

import zkjax as zk
from zkjax.cli.main import run

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```(python|sh|toml)\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.xdist_group("inference")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    zk.Table(T).to_frame().to_csv("counts.csv", index=False)
    names = {}
    for language, text in examples(page):
        if language == "python":
            exec(text, names)
        elif language == "toml":
            Path("design.toml").write_text(text)
        else:
            for command in re.findall(r"^(?:.*/)?zkjax (.*)", text, re.MULTILINE):
                assert run(shlex.split(command)) == 0
    plt.close("all")


@pytest.mark.parametrize("module", ["distributions.model", "data.table", "data.datasets", "fitting.entry"])
def test_docstring_examples(module):
    failed, tried = doctest.testmod(importlib.import_module(f"zkjax.{module}"))
    assert (failed, tried > 0) == (0, True)


def test_links_resolve_and_the_reference_is_complete():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
    reference = (ROOT / "docs/api.md").read_text("utf-8")
    members = [
        name for kind in (zk.Model, zk.Table, zk.Fit, zk.Study, zk.StudyResult) for name in dir(kind) if name[0] != "_"
    ]
    assert [name for name in [*zk.__all__, *members] if f"`{name}" not in reference] == []
    assert all(getattr(zk, name) for name in zk.__all__)
    assert f"version: {zk.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    saved = sum("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
    nbclient.execute(notebook, cwd=tmp_path, timeout=900)
    assert (
        saved
        == sum("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
        > 0
    )


@pytest.mark.slow
def test_a_wheel_runs_from_another_folder(tmp_path):
    """The new environment borrows this one's dependencies, but not its zkjax."""
    subprocess.run([sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "-w", tmp_path, ROOT], check=True)
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    scripts, (wheel,) = tmp_path / "env/bin", tmp_path.glob("*.whl")
    subprocess.run([scripts / "pip", "install", "--quiet", "--no-deps", wheel], check=True)
    (next(tmp_path.glob("env/lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    options = {
        "cwd": tmp_path,
        "capture_output": True,
        "text": True,
        "check": True,
        "env": os.environ | {"PYTHONPATH": ""},
    }
    assert (
        str(tmp_path)
        in subprocess.run([scripts / "python", "-c", "import zkjax; print(zkjax.__file__)"], **options).stdout
    )
    assert "2.14148" in subprocess.run([scripts / "zkjax", "fit", "sunburn", "--inflate", "0,1"], **options).stdout
    assert " 0 disagree" in subprocess.run([scripts / "zkjax", "reproduce", "arora-chaganty-2023"], **options).stdout
