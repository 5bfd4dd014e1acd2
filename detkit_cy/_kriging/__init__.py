"""The fits and predictions behind `KrigingRegressor`. Importing this needs scikit-learn."""

from ._adequacy import warn_if_rejected as warn_if_rejected
from ._approximate import Approximate as Approximate
from ._data import Data as Data
from ._default import default_kernel as default_kernel
from ._exact import Exact as Exact
from ._fitting import Fitted as Fitted
from ._fitting import Stopping as Stopping
from ._fitting import fit_kernel as fit_kernel
from ._fitting import keep_kernel as keep_kernel
from ._input import check_kernel as check_kernel
from ._input import draw_restarts as draw_restarts
from ._input import is_auto as is_auto
from ._input import warn_of_amplitude as warn_of_amplitude
from ._input import warn_of_spans as warn_of_spans
from ._input import warn_of_time_units as warn_of_time_units
from ._method import Method as Method
from ._plots import plot_leave_one_out as plot_leave_one_out
from ._plots import plot_variograms as plot_variograms
from ._predictor import Query as Query
from ._rotated import Rotated as Rotated
from ._selection import fit_best_kernel as fit_best_kernel
from ._space import Space as Space
from ._table import as_table as as_table
from ._table import read_new as read_new
from ._table import read_training as read_training
from ._variogram import Variograms as Variograms
