"""`zkjax reproduce`."""

import math
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from zkjax.cli.study import cluster_at
from zkjax.errors import require_choice
from zkjax.report.text import Report, number
from zkjax.solvers.status import Status
from zkjax.studies.design import DRAWS
from zkjax.studies.papers import DEVICE_FROM, paper
from zkjax.studies.papers.real_data import real_data_sections
from zkjax.studies.papers.verdicts import AGREES, DISAGREES, EXPLAINED, REASONS, Section
from zkjax.studies.results.result import StudyResult
from zkjax.studies.storage import Folder

_DECIMALS = 4
# Below this, those decimals hold fewer than two significant digits.
_SMALL = 1e-3
# The powers of ten that are written out; any other would be mostly zeros.
_PLAIN_EXPONENTS = range(-9, 6)


def _two_digits(value: float) -> str:
    """Return a number with two significant digits, such as "0.000043" or "0.0010". Only an exact zero is "0"."""
    if value == 0:
        return "0"
    if not math.isfinite(value):
        return number(value)
    scientific = f"{value:.1e}"
    exponent = int(scientific.partition("e")[2])
    if exponent not in _PLAIN_EXPONENTS:
        return scientific
    decimals = max(1 - exponent, 0)
    return f"{float(scientific):.{decimals}f}"


def _four_decimals(value: float) -> str:
    """Return a number rounded to four decimals, or with two significant digits if it is too small for that."""
    if abs(value) < _SMALL:
        return _two_digits(value)
    return number(np.round(value, _DECIMALS))


def _with_numbers_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with the numbers that we computed as they are printed."""
    formats = {"ours": _four_decimals, "mcse": _two_digits, "tolerance": _four_decimals}
    texts = {column: table[column].map(as_text) for column, as_text in formats.items() if column in table}
    return table.assign(**texts)


def _report(section: Section) -> Report:
    """Return a section as text, with a numbered note for each known fault of the print."""
    table = _with_numbers_as_text(section.table)
    if "verdict" not in table:
        return Report.of(section.title, table, index=False)
    faults = [fault for fault in table["why"].unique() if fault]
    marks = {"": ""}
    notes = []
    for position, fault in enumerate(faults, start=1):
        reason = REASONS[fault]
        marks[fault] = f" [{position}]"
        notes.append(f"[{position}] {reason[0].upper()}{reason[1:]}.")
    table = table.assign(verdict=table["verdict"] + table["why"].map(marks)).drop(columns="why")
    return Report.of(section.title, table, notes, index=False)


def _status_line(results: Iterable[StudyResult]) -> str:
    """Return the line that counts all the studies' fits by status."""
    statuses = pd.concat(result.statuses() for result in results)
    totals = statuses[list(map(str, Status))].sum()
    counts = [f"{count:,} {status}" for status, count in totals.items() if count]
    return f"Fits: {', '.join(counts)}"


def _verdicts(section: Section) -> Counter[str]:
    """Return how many of a section's values got each verdict."""
    return Counter(section.table.get("verdict", ()))


def _verdict_line(section: Section) -> str:
    """Return a section's one line of verdict."""
    verdicts = _verdicts(section)
    if not verdicts:
        return f"{section.name}: no printed values to meet"
    return (
        f"{section.name}: {verdicts[AGREES]} agree, {verdicts[EXPLAINED]} differ for a known reason, "
        f"{verdicts[DISAGREES]} disagree"
    )


def _stored_draws(folders: Iterable[Path | None]) -> str | None:
    """Return how the studies that an earlier run has stored draw their data, or None if there are none."""
    stored = (Folder(folder).draws() for folder in folders if folder)
    return next(filter(None, stored), None)


def _faster_draws(name: str, replicates: int) -> str:
    """Return the way to draw in which a paper's studies take less time, with their compilation."""
    return "device" if replicates >= DEVICE_FROM.get(name, math.inf) else "numpy"


def run(
    name: str,
    *,
    replicates: int | None,
    seed: int,
    real_data: bool,
    out: Path | None,
    scheduler: str | None,
    draws: str | None,
) -> bool:
    """Print a paper's tables beside our values and then the verdicts, and return whether no value disagrees."""
    module = paper(name)
    if replicates is None:
        replicates = module.REPLICATES
    if draws is not None:
        require_choice("draws", draws, DRAWS)
    studies = module.studies(replicates, seed)
    folders = {study_name: out / study_name if out else None for study_name in studies}
    draws = draws or _stored_draws(folders.values()) or _faster_draws(name, replicates)
    results = {}
    with cluster_at(scheduler) as client:
        for study_name, study in studies.items():
            study.draws = draws
            results[study_name] = study.run(folders[study_name], client, progress=True)
    sections = module.sections(results)
    # The other papers' sections always include their real data.
    if real_data and name == "arora-chaganty-2023":
        sections += real_data_sections(name)

    for section in sections:
        print(_report(section), end="\n\n")
    print(f"Draws: {draws}")
    print(_status_line(results.values()))
    totals = sum(map(_verdicts, sections), Counter[str]())
    print(
        f"{totals[AGREES]} values agree, {totals[EXPLAINED]} differ for a known reason, {totals[DISAGREES]} disagree."
    )
    for section in sections:
        print(_verdict_line(section))
    return not totals[DISAGREES]
