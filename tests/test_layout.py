"""The layout that docs/architecture.md describes. The direction of imports is checked by `lint-imports`."""

import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
SOURCES = sorted((ROOT / "zkjax").rglob("*.py"))
PACKAGES = sorted(path.parent.name for path in ROOT.glob("zkjax/*/__init__.py"))
XLA = re.compile(r"\bXLA\b|\bxla_")
PAGE = (ROOT / "docs/architecture.md").read_text("utf-8")


def test_every_name_on_the_architecture_page_exists():
    names = set(re.findall(rf"`((?:{'|'.join(PACKAGES)})\.[\w.]+)`", PAGE))
    assert len(names) > 20
    assert all(pkgutil.resolve_name(f"zkjax.{name}") for name in names)


@pytest.mark.parametrize("package", PACKAGES)
def test_a_package_is_described_and_has_its_tests(package):
    assert f"| `{package}` |" in PAGE
    assert list((ROOT / "tests" / package).glob("test_*.py"))


def test_only_the_runtime_speaks_of_xla():
    speaking = {path.relative_to(ROOT).parts[1] for path in SOURCES if XLA.search(path.read_text("utf-8"))}
    assert speaking == {"runtime"}


@pytest.mark.slow
def test_arrays_have_the_shapes_that_their_annotations_give():
    command = [sys.executable, "tests/shape_checks.py", "tests/release/test_release_results.py"]
    finished = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout
