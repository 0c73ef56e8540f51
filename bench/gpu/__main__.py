"""Check, time and profile the main jobs on a GPU. Each part ends within 8 minutes, and saves its figures as it goes.

Without a part, all three run. `manual` runs nothing, and writes the saved figures into the manual.
"""

import argparse
import json
import sys
import time
from pathlib import Path

from bench.gpu import check, profiling, timing
from bench.gpu.processes import SECONDS_FOR_A_PART, Runner, this_machine
from bench.pages import replace_section, table

PARTS = {"check": check, "time": timing, "profile": profiling}
FIGURES = Path(__file__).parent / "figures"
_SECONDS_TO_START = 90


def _path(folder, part, is_small):
    return folder / f"{part}{'-small' if is_small else ''}.json"


def _saved(path):
    return json.loads(path.read_text("utf-8")) if path.exists() else None


def _lines(part, rows):
    """Return the header and the lines of a part's table, in the order of its names."""
    module = PARTS[part]
    return module.COLUMNS, [cells for name in module.NAMES if name in rows for cells in module.lines(name, rows[name])]


def _judged_lines(part, rows, is_small):
    """Return `_lines`, with the targets of the times. The manual shows the measurements alone."""
    columns, lines = _lines(part, rows)
    if is_small:
        columns = [column.replace("GPU", "Stand-in") for column in columns]
    if part != "time":
        return columns, lines
    verdicts = [timing.judged(name, rows[name], is_small) for name in timing.NAMES if name in rows]
    return [*columns, "Target", "Verdict"], [cells + verdict for cells, verdict in zip(lines, verdicts)]


def run_part(part, only, is_small, folder):
    """Run a part, or only some of its rows, and return whether they all passed. A missed target is no failure."""
    began = time.monotonic()
    runner = Runner(is_small, began + SECONDS_FOR_A_PART)
    found = runner.on_device(this_machine, most_seconds=_SECONDS_TO_START)
    if "error" in found:
        sys.exit(found["error"])
    if not (is_small or found["has_gpu"]):
        sys.exit(f"JAX sees no GPU: give --small to try the command on the CPU. {found['machine']}")
    print(f"\n# {part}{', small: the CPU stands in for a GPU' if is_small else ''}\n{found['machine']}\n", flush=True)

    path = _path(folder, part, is_small)
    saved = _saved(path) if only else None
    rows = saved["rows"] if saved and saved["machine"] == found["machine"] else {}
    names = [name for name in PARTS[part].NAMES if name in only or not only]
    for name, row in PARTS[part].rows(names, runner):
        rows[name] = row
        path.write_text(json.dumps({"machine": found["machine"], "rows": rows}, indent=1) + "\n", "utf-8")
        for cells in _judged_lines(part, {name: row}, is_small)[1]:
            print(f"{time.monotonic() - began:3.0f} s", *cells, sep=" | ", flush=True)
        if "error" in row:
            print(row["error"], flush=True)

    print(f"\n{table(*_judged_lines(part, rows, is_small))}\n")
    failed = [name for name in names if not rows[name]["passed"]]
    for name in failed:
        print(f"Failed: {name}", *rows[name].get("error", "").splitlines()[-1:], sep=": ")
    print(f"Saved in {path}", flush=True)
    return not failed


def write_manual(folder):
    """Write the figures of a GPU into the manual, unless some are missing or failed."""
    saved = {part: figures for part in PARTS if (figures := _saved(_path(folder, part, is_small=False)))}
    for part in ("check", "time"):
        if part not in saved:
            sys.exit(f"{folder} holds no figures of `{part}` from a GPU")
    for part, figures in saved.items():
        if lacking := [name for name in PARTS[part].NAMES if not figures["rows"].get(name, {}).get("passed")]:
            sys.exit(f"these have not passed: run `python -m bench.gpu {part} --only {' '.join(lacking)}`")

    checks = saved["check"]["rows"].values()
    kernels = {kernel for row in checks for kernel in row.get("kernels", [])}
    gap = max(gap for row in checks for gap in row.get("gaps", {}).values())
    checked = f"All {len(checks)} checks pass. Over {len(kernels)} kernels, the largest gap to the CPU is {gap:.0e}."
    replace_section("devices.md", "gpu-check", f"{saved['check']['machine']}\n\n{checked}")
    for part, page, section in (("time", "performance.md", "gpu"), ("profile", "../bench/README.md", "gpu-profile")):
        if part in saved:
            figures = table(*_lines(part, saved[part]["rows"]))
            replace_section(page, section, f"{saved[part]['machine']}\n\n{figures}")
    print("Written. Now rewrite what the prose of README.md and docs/devices.md says has been tried on a GPU.")


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m bench.gpu", description=__doc__)
    parser.add_argument("part", nargs="?", choices=[*PARTS, "manual"])
    parser.add_argument("--small", action="store_true", help="run on the CPU, with small data, in a GPU's plans")
    parser.add_argument("--only", nargs="+", default=[], metavar="NAME", help="run only these, and keep the other rows")
    parser.add_argument("--out", type=Path, default=FIGURES, metavar="FOLDER", help="default: bench/gpu/figures")
    arguments = parser.parse_args(arguments)
    if arguments.part == "manual":
        if arguments.small:
            parser.error("a small run's figures are not for the manual")
        write_manual(arguments.out)
        return 0
    parts = [arguments.part] if arguments.part else list(PARTS)
    known = dict.fromkeys(name for part in parts for name in PARTS[part].NAMES)
    if unknown := [name for name in arguments.only if name not in known]:
        parser.error(f"unknown name {unknown[0]!r}: choose from {', '.join(known)}")
    if arguments.only:
        parts = [part for part in parts if set(arguments.only) & set(PARTS[part].NAMES)]
    arguments.out.mkdir(parents=True, exist_ok=True)
    passed = [run_part(part, arguments.only, arguments.small, arguments.out) for part in parts]
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
