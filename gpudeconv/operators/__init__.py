"""Blur models: how the instrument turns an object into data."""

from gpudeconv.operators.base import Operator
from gpudeconv.operators.convolution import Convolution

__all__ = ["Convolution", "Operator"]
