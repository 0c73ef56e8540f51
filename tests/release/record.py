"""Write the records from release 0.2.0. README.md gives the command."""

import json
import os
import sys
import tempfile
from pathlib import Path

os.environ["MPLBACKEND"] = "Agg"
os.environ["ZKJAX_CACHE_DIR"] = ""
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import zkjax as zk
from release.cases import TOPICS, cases_of
from release.interface import describe
from release.results import RECORDS, plain, result_of
from release.stored import HOMES, MORE_REPLICATES, copy_of, design_of


def stored_summaries():
    """Return the summary of each stored study, as it is and extended."""
    summaries = {}
    for name in HOMES:
        with tempfile.TemporaryDirectory() as parent:
            folder = copy_of(name, parent)
            summaries[name] = plain(zk.StudyResult.load(folder).summary())
            summaries[f"{name}, extended"] = plain(design_of(name, MORE_REPLICATES[name]).run(folder).summary())
    return summaries


def entries_of(record):
    """Return the contents of a record, computed afresh."""
    if record == "interface":
        return describe()
    if record == "stored":
        return stored_summaries()
    return {name: result_of(case) for name, case in cases_of(record).items()}


def write(record):
    """Write a record as JSON, with a line for each entry."""
    lines = [
        f"{json.dumps(name)}:{json.dumps(entry, separators=(',', ':'), allow_nan=False)}"
        for name, entry in entries_of(record).items()
    ]
    (RECORDS / f"{record}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    if zk.__version__ != "0.2.0":
        sys.exit(f"The records come from zkjax 0.2.0 alone, and this is {zk.__version__}.")
    for record in sys.argv[1:] or ["interface", "stored", *TOPICS]:
        write(record)
        print(f"Wrote {record}.json", flush=True)
