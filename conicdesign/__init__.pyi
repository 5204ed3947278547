from .errors import ConicDesignError as ConicDesignError
from .errors import ConicDesignWarning as ConicDesignWarning
from .errors import InfeasibleError as InfeasibleError
from .errors import InputError as InputError
from .errors import SolverError as SolverError
from .errors import TooLargeError as TooLargeError
from .examples import village_network as village_network
from .exposure.exposure import Exposure as Exposure
