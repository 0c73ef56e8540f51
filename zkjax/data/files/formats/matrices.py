"""Files that hold a count matrix: Matrix Market and AnnData."""

import io
import warnings

import pandas as pd

from zkjax.data.files.formats.extra import package_for
from zkjax.data.files.formats.unpacking import Content
from zkjax.data.files.source import Source
from zkjax.data.matrices.containers import matrix_in
from zkjax.errors import InputError


def matrix_market(content: Content) -> Source:
    """Return the matrix in a Matrix Market file. Its columns are numbered from 1, as they are there."""
    from scipy.io import mmread

    matrix = matrix_in(mmread(io.BytesIO(content.raw)))
    names = pd.RangeIndex(1, len(matrix.names) + 1)
    return Source(content.name, "Matrix Market", matrix=matrix._replace(names=names))


def h5ad(content: Content, layer: str | None) -> Source:
    """Return the matrix `X` or a layer of an AnnData file, with its `obs`."""
    anndata = package_for(content.name, "AnnData", "anndata")
    h5py = package_for(content.name, "AnnData", "h5py")
    with content.on_disk() as path, warnings.catch_warnings():
        with h5py.File(path, "r") as file:
            if "obs" not in file:
                raise InputError(f"{content.name} is an HDF5 file, but no AnnData: save it as .h5ad")
        warnings.simplefilter("ignore")  # of repeated names and old versions, which do no harm here
        matrix = matrix_in(anndata.read_h5ad(path), layer=layer)
    return Source(content.name, "AnnData", matrix=matrix, notes=[matrix.origin])
