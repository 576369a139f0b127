"""Reading and writing image files, with their axes, voxel size and optics."""

from gpudeconv.io._files import read, read_all, write
from gpudeconv.io._stack import Channel, Stack

__all__ = ["Channel", "Stack", "read", "read_all", "write"]
