"""Count matrices in an AnnData, whose package is optional."""

import numpy as np
import pandas as pd

import zkjax as zk
from release.cases.columns import GENES, cells, counts
from release.cases.command_line import table_of
from release.cases.common import NEGBIN, needs


@needs("anndata")
def case_layers():
    import anndata

    matrix = counts().to_numpy()
    samples = cells()[["x", "years"]].rename(index="cell{}".format)
    data = anndata.AnnData(np.log1p(matrix), samples, pd.DataFrame(index=GENES), layers={"counts": matrix})
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.write_h5ad("cells.h5ad")
    return [
        zk.fit_columns(NEGBIN, data, "~ x", layer="counts", exposure="years").params,
        table_of("fit-columns cells.h5ad --layer counts --formula ~x --exposure years"),
    ]
