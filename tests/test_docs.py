"""The manual's examples print what it shows, its figures and notebooks can be remade, and the package installs.

`python -m tests.test_docs PAGE...` writes the examples' real output into those pages.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import zkjax as zk
from bench import __main__ as benchmark
from bench.comparisons import Check, Race
from bench.harness import Timing
from zkjax.cli.main import run

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "bench/README.md", *sorted(DOCS.rglob("*.md"))]
SLOW_PAGES = {
    "regression.md",
    "hard-regressions.md",
    "studies.md",
    "own-methods.md",
    "study-results.md",
    "choosing-methods.md",
    "devices.md",
    "formulas.md",
    "effects.md",
    "surveys.md",
    "random-effects.md",
    "joint.md",
    "count-matrices.md",
    "adding-a-base.md",
}
# A block of code, and the `text` block straight after it if there is one, which shows what the code prints.
EXAMPLE = re.compile(
    r"^```(?P<language>python|sh|toml)\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)")
COUNTS_CSV = "count,frequency\n0,112\n1,52\n2,26\n3,8\n4,2\n"


def run_example(language, code, namespace):
    """Run one block. Of a shell block only the calls of zkjax run, and a TOML block becomes `design.toml`."""
    if language == "python":
        exec(code, namespace)
    elif language == "toml":
        Path("design.toml").write_text(code)
    else:
        for command in re.findall(r"^(?:.*/)?zkjax (.*)", code, re.MULTILINE):
            assert run(shlex.split(command)) == 0


def run_page(page, folder):
    """Return each example of a page with what it printed. The examples run in order, and share their names."""
    (folder / "counts.csv").write_text(COUNTS_CSV)
    shutil.copytree(DOCS / "data", folder, dirs_exist_ok=True)
    namespace = {}
    outputs = []
    with contextlib.chdir(folder), pd.option_context("display.width", 120, "display.max_columns", 20):
        for example in EXAMPLE.finditer(page.read_text("utf-8")):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                run_example(example["language"], example["code"], namespace)
            outputs.append((example, printed.getvalue()))
    plt.close("all")
    return outputs


def same_number(shown, printed):
    """Return whether two numerals agree: whole numbers exactly, others to a last digit or to six digits."""
    first, second = Decimal(shown), Decimal(printed)
    if re.fullmatch(r"[-\d]+", shown + printed):
        return first == second
    last_digit = Decimal(10) ** min(first.as_tuple().exponent, second.as_tuple().exponent)
    return abs(first - second) <= max(last_digit, abs(first) / 10**6)


def same_output(shown, printed):
    """Return whether two texts agree but for their spacing and their numbers' last digits."""
    first, second = NUMBER.split(shown), NUMBER.split(printed)
    same_words = [text.split() for text in first[::2]] == [text.split() for text in second[::2]]
    return same_words and all(map(same_number, first[1::2], second[1::2]))


def rewrite_outputs(page):
    """Fill each `text` block that follows an example with what the example prints."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = run_page(page, Path(folder))
    text = page.read_text("utf-8")
    for example, printed in reversed(outputs):
        if example["shown"] is not None:
            lines = "".join(f"{line.rstrip()}\n" for line in printed.rstrip().splitlines())
            text = text[: example.start("shown")] + lines + text[example.end("shown") :]
    page.write_text(text, "utf-8")


@pytest.mark.xdist_group("inference")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.name in SLOW_PAGES else [])
        for page in PAGES
        if page.name != "CONTRIBUTING.md" and EXAMPLE.search(page.read_text("utf-8"))
    ],
)
def test_examples_print_what_the_page_shows(page, tmp_path):
    for example, printed in run_page(page, tmp_path):
        # A command may stand without its output, but Python that prints must show it.
        if example["language"] == "python" or example["shown"] is not None:
            assert same_output(example["shown"] or "", printed), f"{example['code']}\nprints\n\n{printed}"


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("lam   2.1416  p 4.7e-36 n 200", True),
        ("lam 2.1418 p 4.7e-36 n 200", False),
        ("lam -2.1415 p 4.7e-36 n 200", False),
        ("lam 2.1415 p 4.7e-35 n 200", False),
        ("lam 2.1415 p 4.7e-36 n 201", False),
        ("nu 2.1415 p 4.7e-36 n 200", False),
        ("lam 2.1415 p 4.7e-36 n 200 3", False),
        ("", False),
    ],
)
def test_only_spacing_and_last_digits_may_differ(printed, same):
    assert same_output("lam 2.1415 p 4.7e-36 n 200", printed) == same


def test_links_resolve():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_lists_every_public_name():
    reference = "".join(page.read_text("utf-8") for page in DOCS.glob("reference/*.md"))
    assert sorted(re.findall(r"^::: zkjax\.(\w+)$", reference, re.MULTILINE)) == sorted(zk.__all__)
    assert all(getattr(zk, name) for name in zk.__all__)
    classes = (zk.Model, zk.Table, zk.Fit, zk.JointFit, zk.Study, zk.StudyResult)
    members = [name for kind in classes for name in dir(kind) if not name.startswith("_")]
    assert [name for name in [*zk.__all__, *members] if f"`{name}`" not in reference] == []


def test_the_citation_has_this_version():
    assert f"version: {zk.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_benchmark_prints_its_targets_and_keeps_them_off_the_page(tmp_path, monkeypatch, capsys):
    def made_up():
        ours = Timing(warm=0.001, cores=2, cold=5.0, megabytes=400)
        peer = Timing(warm=0.011, cores=2, megabytes=100)
        yield Race("A fit", "a peer", ours, peer, target=77, floor=0.00025, units=5)
        yield Race("A command", "the imports", peer, ours, target=33, at_most=True)
        yield Check("Time at ten times the rows", 9.5, target=11)

    page = tmp_path / "performance.md"
    page.write_text("before\n<!-- measured -->\nstale\n<!-- /measured -->\nafter\n")
    monkeypatch.setattr("bench.pages.DOCS", tmp_path)
    monkeypatch.setattr(benchmark, "BENCHMARKS", {"made_up": made_up})
    monkeypatch.setattr(benchmark, "machine", lambda: "A machine.")

    assert benchmark.main(["made_up"]) == 0
    assert "stale" in page.read_text("utf-8")
    capsys.readouterr()

    assert benchmark.main([]) == 0
    printed = capsys.readouterr().out
    assert "| A fit | a peer | 1 ms | 11 ms | 2 / 2 | 11x | ≥ 77x | **missed** | 250 µs | 4x |" in printed
    assert "| Time at ten times the rows | 9.5x | ≤ 11x | met |" in printed
    written = page.read_text("utf-8")
    assert written.startswith("before\n<!-- measured -->\n\nA machine.\n")
    assert written.endswith("| Time at ten times the rows | 9.5x |\n\n<!-- /measured -->\nafter\n")
    assert "| A fit | a peer | 1 ms | 11 ms | 2 / 2 | 11x |\n" in written
    assert "| A fit | a peer | 5 s | 500 | 400 MB | 100 MB |\n" in written
    assert "| A command | the imports | 11 ms | 1 ms | 2 / 2 | 11x |\n" in written
    for text in (written, (DOCS / "performance.md").read_text("utf-8")):
        assert re.findall(r"(?i)\b(?:targets?|met|missed|floors?)\b|[≤≥]", text) == []


@pytest.mark.slow
def test_the_script_draws_every_figure(tmp_path):
    subprocess.run([sys.executable, DOCS / "figures/make.py", tmp_path], check=True)
    shown = {name for page in PAGES for name in re.findall(r"figures/([\w-]+\.png)", page.read_text("utf-8"))}
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in DOCS.glob("figures/*.png")} == shown
    for name in shown:
        drawn = plt.imread(tmp_path / name)
        assert drawn.shape == plt.imread(DOCS / "figures" / name).shape
        assert drawn[..., :3].std() > 0.05, f"{name} is blank"


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, 4)
    saved = sum("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))
    if path.stem == "2-standard-errors":
        # Its study takes minutes at the size for a paper.
        (cell,) = (cell for cell in notebook.cells if "replicates=2000" in cell.source)
        cell.source = cell.source.replace("replicates=2000", "replicates=12")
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
    assert "2.1415" in subprocess.run([scripts / "zkjax", "fit", "sunburn", "--inflate", "0,1"], **options).stdout
    assert " 0 disagree" in subprocess.run([scripts / "zkjax", "reproduce", "arora-chaganty-2023"], **options).stdout


if __name__ == "__main__":
    os.environ["ZKJAX_CACHE_DIR"] = ""
    for argument in sys.argv[1:]:
        rewrite_outputs(Path(argument).resolve())
