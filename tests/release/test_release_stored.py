"""Study folders of every format open, resume and extend."""

import pytest

import zkjax as zk
from release.results import differences, plain, recorded
from release.stored import HOMES, MORE_REPLICATES, copy_of, design_of

pytestmark = pytest.mark.xdist_group("release_tables")

SLOW_TO_EXTEND = ("device table", "device regression", "groups", "joint")


def blocks_in(folder):
    """Return the time of writing and the bytes of each block."""
    return {path.name: (path.stat().st_mtime_ns, path.read_bytes()) for path in (folder / "blocks").iterdir()}


def assert_summary(result, record):
    mismatches = list(differences(plain(result.summary()), recorded("stored")[record]))
    assert not mismatches, "\n".join(mismatches[:20])


@pytest.mark.parametrize("name", HOMES)
def test_a_folder_opens(name, tmp_path):
    assert_summary(zk.StudyResult.load(copy_of(name, tmp_path)), name)


@pytest.mark.parametrize("name", HOMES)
def test_a_rerun_changes_no_block(name, tmp_path):
    folder = copy_of(name, tmp_path)
    before = blocks_in(folder)
    assert_summary(design_of(name).run(folder), name)
    assert blocks_in(folder) == before


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] if name in SLOW_TO_EXTEND else []) for name in HOMES]
)
def test_more_replicates_keep_the_old_blocks(name, tmp_path):
    folder = copy_of(name, tmp_path)
    before = blocks_in(folder)
    assert_summary(design_of(name, MORE_REPLICATES[name]).run(folder), f"{name}, extended")
    assert before.items() < blocks_in(folder).items()
    assert_summary(zk.StudyResult.load(folder), f"{name}, extended")
