"""The clusters of a dataset's rows."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from zkjax.data.arguments import Clusters
from zkjax.data.columns import require_aligned
from zkjax.data.dataset import Dataset
from zkjax.data.formulas import column
from zkjax.errors import InputError


def cluster_numbers(dataset: Dataset, cluster: Clusters) -> Int[np.ndarray, "#datasets rows"]:
    """Return the number of each given row's cluster, or raise `InputError` if a fitted row has none."""
    if dataset.positions is None:
        raise InputError("clusters need the rows, which a frequency table no longer has: fit rows with a formula or X")
    if isinstance(cluster, str):
        cluster = column(pd.DataFrame() if dataset.frame is None else dataset.frame, cluster)
    require_aligned(dataset.index, cluster=cluster)
    labels = np.asarray(cluster, object)
    # Without an index, rows that were dropped from the end leave no trace but their number.
    known_rows = dataset.positions.max() + 1 if dataset.index is None else len(dataset.index)
    if labels.ndim != 1 or not known_rows <= len(labels) <= known_rows + np.sum(dataset.dropped):
        raise InputError(
            f"cluster needs one label for each of the {known_rows} rows as given, not the shape {labels.shape}"
        )
    numbers = pd.factorize(labels)[0][dataset.positions]
    if ((numbers < 0) & (dataset.given_rows.weight > 0)).any():
        raise InputError("a row that was fitted has no cluster")
    return numbers
