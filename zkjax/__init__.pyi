# The public names. Type checkers read this file, and so does __init__.py.
from .data import datasets as datasets
from .data.files.reading import read as read
from .data.table import Table as Table
from .distributions.base import Base as Base
from .distributions.base import Parameter as Parameter
from .distributions.bases.binomial import Binomial as Binomial
from .distributions.bases.power_series import PowerSeries as PowerSeries
from .distributions.model import Model as Model
from .errors import FitWarning as FitWarning
from .errors import InputError as InputError
from .fitting import plot as plot
from .fitting.comparison import compare as compare
from .fitting.comparison import standardised_differences as standardised_differences
from .fitting.entry import fit as fit
from .fitting.entry import fit_batch as fit_batch
from .fitting.entry import fit_columns as fit_columns
from .fitting.hypotheses import gradient_test as gradient_test
from .fitting.hypotheses import lr_test as lr_test
from .fitting.hypotheses import score_test as score_test
from .fitting.hypotheses import theta_power as theta_power
from .fitting.hypotheses import theta_test as theta_test
from .fitting.hypotheses import vuong_test as vuong_test
from .fitting.hypotheses import wald_test as wald_test
from .fitting.joint.entry import fit_joint as fit_joint
from .fitting.joint.fits import JointBatchFit as JointBatchFit
from .fitting.joint.fits import JointFit as JointFit
from .fitting.results.fits import BatchFit as BatchFit
from .fitting.results.fits import Fit as Fit
from .fitting.selection import choose_k as choose_k
from .fitting.selection import find_inflation as find_inflation
from .fitting.traceable import solve as solve
from .solvers.status import Status as Status
from .studies.results.result import StudyResult as StudyResult
from .studies.study import Study as Study

__version__: str
