"""Names for the kinds of array that pass between stages."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The type of the elements is named for the reader: NumPy's annotations often get it wrong.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]
Index: TypeAlias = int | np.integer[Any]
# A NumPy, JAX or PyTensor array.
Tensor: TypeAlias = Any
