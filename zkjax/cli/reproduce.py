"""`zkjax reproduce`."""

from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from zkjax.cli.study import cluster_at
from zkjax.report.text import Report
from zkjax.solvers.status import Status
from zkjax.studies.papers import paper
from zkjax.studies.papers.real_data import real_data_sections
from zkjax.studies.papers.verdicts import AGREES, DISAGREES, EXPLAINED, REASONS, Section


def _shown(section: Section) -> Report:
    table = section.table.round({"ours": 4, "mcse": 4, "tolerance": 4})
    if "verdict" not in table:
        return Report.of(section.title, table, index=False)
    reasons = [why for why in table["why"].unique() if why]
    marks = table["why"].map({why: f" [{i}]" for i, why in enumerate(reasons, 1)} | {"": ""})
    notes = [f"[{i}] {REASONS[why][0].upper()}{REASONS[why][1:]}." for i, why in enumerate(reasons, 1)]
    return Report.of(
        section.title, table.assign(verdict=table["verdict"] + marks).drop(columns="why"), notes, index=False
    )


def run(flags: Any) -> bool:
    module = paper(flags.paper)
    studies = module.studies(module.REPLICATES if flags.replicates is None else flags.replicates, flags.seed)
    with cluster_at(flags.scheduler) as client:
        results = {
            name: study.run(flags.out and Path(flags.out) / name, client, progress=True)
            for name, study in studies.items()
        }
    sections = module.sections(results)
    if flags.real_data and flags.paper == "arora-chaganty-2023":
        sections += real_data_sections(flags.paper)
    for section in sections:
        print(_shown(section), end="\n\n")
    fits = pd.concat(result.statuses() for result in results.values())[list(map(str, Status))].sum()
    print("Fits:", ", ".join(f"{count:,} {status}" for status, count in fits.items() if count))
    verdicts = Counter(verdict for section in sections for verdict in section.table.get("verdict", ()))
    agree, known, disagree = (verdicts[verdict] for verdict in (AGREES, EXPLAINED, DISAGREES))
    print(f"{agree} values agree, {known} differ for a known reason, {disagree} disagree.")
    return not verdicts[DISAGREES]
