"""Type names shared by the whole package."""

import os
from typing import Any, TypeAlias

from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sparse.csr_array
PathLike: TypeAlias = str | os.PathLike[str]
