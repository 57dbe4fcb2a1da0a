"""What the names in a file mean. A later convention overrules an earlier one."""

from .base import Convention, Meaning
from .cf import CF
from .cf_position import CFPosition
from .emit import Emit
from .hdfeos import HdfEos
from .names import UsualNames
from .neon import Neon
from .prisma import Prisma

CONVENTIONS: tuple[type[Convention], ...] = (UsualNames, CF, CFPosition, HdfEos, Emit, Neon, Prisma)

__all__ = ["CONVENTIONS", "Meaning"]
