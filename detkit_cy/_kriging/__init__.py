"""The fits and predictions behind `KrigingRegressor`. Importing this needs scikit-learn."""

from ._data import Data as Data
from ._exact import require_room as require_room
from ._fitting import Fitting as Fitting
from ._input import check_kernel as check_kernel
from ._input import default_kernel as default_kernel
from ._input import draw_restarts as draw_restarts
from ._input import warn_of_spans as warn_of_spans
from ._local import LocalPredictor as LocalPredictor
from ._predictor import ExactPredictor as ExactPredictor
from ._predictor import Predictor as Predictor
from ._predictor import Query as Query
from ._space import Space as Space
