"""Reading and writing image files, with their axes and voxel size."""

from gpudeconv.io._files import read, write
from gpudeconv.io._stack import Stack

__all__ = ["Stack", "read", "write"]
