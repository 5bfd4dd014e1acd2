"""The one search that maximizes the likelihood of any `Model`. It knows no particular model."""

from ._driver import Progress as Progress
from ._driver import maximize as maximize
from ._driver import reporting as reporting
from ._identifiability import nonestimable as nonestimable
from ._identifiability import null_space as null_space
from ._identifiability import standard_errors as standard_errors
from ._identifiability import unidentified as unidentified
from ._model import Model as Model
from ._multistart import Multistart as Multistart
from ._outcome import Outcome as Outcome
from ._point import Derivatives as Derivatives
from ._point import Point as Point
from ._point import restricted_point as restricted_point
from ._region import Region as Region
from ._sampler import MultistartSampler as MultistartSampler
from ._scan import log_likelihoods as log_likelihoods
from ._scan import peaks as peaks
from ._scan import peaks_of_lines as peaks_of_lines
from ._vanishing_noise import UNBOUNDED as UNBOUNDED
from ._vanishing_noise import noise_limit as noise_limit
