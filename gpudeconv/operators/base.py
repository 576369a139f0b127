"""The one interface through which a method knows the blur."""

from typing import Protocol

from gpudeconv.backend import Array, Axis


class Operator(Protocol):
    """A linear map from an object's field (channel, z, y, x) to the data's.

    A result may live in the operator's own memory, and then lasts only until the next call. It
    may be changed in place and passed back in.
    """

    axes: tuple[Axis, ...]  # the sizes of object and data, and where the field of view lies

    def forward(self, field: Array) -> Array: ...

    def adjoint(self, field: Array) -> Array: ...
