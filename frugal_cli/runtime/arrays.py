"""What all array code shares. Docstrings give shapes and data types."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# The standard deviation of a normal distribution over its median absolute deviation.
SD_PER_MAD = 1.4826
