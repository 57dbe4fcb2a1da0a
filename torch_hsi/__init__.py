from .solvers.atvlr import ATVLR
from .solvers.sdtvla import SDTVLA
from .solvers.glsstv import GLSSTV
from .solvers.llxrgtv import LLxRGTV
from .solvers.glf import GLF
