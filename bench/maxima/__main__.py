"""Fit simulated regressions with zkjax, and count the answers that an independent multi-start overturns.

A run with the default seed and size also rewrites the table in docs/performance.md.
"""

import argparse
import sys

import zkjax as zk
from bench.data import FAMILIES
from bench.maxima.datasets import CELLS, SIZE, datasets
from bench.maxima.search import findings
from bench.maxima.verdicts import KINDS, verdict
from bench.pages import replace_section, table

TARGET = 0.003
NAMES = {"zip": "ZIP", "zinb": "ZINB", "zkip": "ZkIP", "zicmp": "ZICMP"}
HEADER = ["Family", "Covariates on a mass", "Datasets", *map(str.capitalize, KINDS), "Overturned"]


def fitted(cell, data):
    """Return zkjax's batch of fits to a cell's datasets."""
    model = zk.Model(**FAMILIES[cell.family])
    counts = [dataset.y for dataset in data]
    return zk.fit_batch(model, counts, X=[dataset.X for dataset in data], inflation=[dataset.Z for dataset in data])


def cell_verdicts(cell, options):
    """Return the kind of overturn, or None, for each dataset of a cell, and print each overturn."""
    data = datasets(cell, options.size, options.seed)
    found = findings(cell, options.size, options.seed, options.cache)
    batch = fitted(cell, data)
    kinds = list(map(verdict, data, batch.status, batch.loglik, batch.params.to_numpy(), found))
    for index, kind in enumerate(kinds):
        if kind:
            ours = f"{batch.status[index]} at {batch.loglik[index]:.4f}"
            theirs = f"maximum {found[index].finite:.4f}, towards infinity {found[index].infinite:.4f}"
            print(f"{cell.name}, dataset {index}: {kind} ({ours}; {theirs})", flush=True)
    return kinds


def share(kinds):
    """Return the share of answers that are overturned."""
    return 1 - kinds.count(None) / len(kinds)


def count_cells(kinds):
    """Return the number of datasets, that of each kind of overturn, and the share of all kinds."""
    return [f"{len(kinds):,}", *map(kinds.count, KINDS), f"{share(kinds):.2%}"]


def parsed(arguments):
    """Return the options of the command line."""
    parser = argparse.ArgumentParser(prog="python -m bench.maxima", description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="another seed gives fresh datasets")
    parser.add_argument("--size", type=int, default=SIZE, help=f"the datasets in each of the {len(CELLS)} cells")
    parser.add_argument("--family", choices=NAMES, help="fit only this family")
    parser.add_argument("--cache", metavar="FOLDER", help="store the multi-start's findings here, and reuse them")
    options = parser.parse_args(arguments)
    if options.size < 1 or options.seed < 0:
        parser.error("the size must be positive, and the seed not negative")
    return options


def main(arguments=None):
    """Print the table of overturns, and return 1 if their share is above the target."""
    options = parsed(arguments)
    rows, all_kinds = [], []
    for cell in CELLS:
        if options.family in (None, cell.family):
            kinds = cell_verdicts(cell, options)
            rows.append([NAMES[cell.family], cell.width, *count_cells(kinds)])
            all_kinds += kinds
    text = table(HEADER, [*rows, ["All", "", *count_cells(all_kinds)]])
    if (options.seed, options.size, options.family) == (0, SIZE, None):
        replace_section("performance.md", "maxima", text)
    print("", text, f"Overturned: {share(all_kinds):.2%}. The target is at most {TARGET:.1%}.", sep="\n\n")
    return int(share(all_kinds) > TARGET)


if __name__ == "__main__":
    sys.exit(main())
