"""A gain for each datum, after the blur: a flickering lamp, bleaching, a flat field."""

from gpudeconv.backend import Array, Backend
from gpudeconv.operators.base import Frame, LinearMap, is_bindable


class WithGains:
    def __init__(self, backend: Backend, blur: LinearMap, gains: Array, frame: Frame) -> None:
        self.axes, self._blur, self._backend = blur.axes, blur, backend
        self._gains, self.bindable = gains, is_bindable(blur)
        self._weighted = backend.xp.empty(frame.shape, frame.dtype)

    def forward(self, field: Array) -> Array:
        return self._times_gains(self._blur.forward(field))

    def adjoint(self, field: Array) -> Array:
        return self._blur.adjoint(self._times_gains(field))

    def _times_gains(self, field: Array) -> Array:
        self._backend.enqueue(self._backend.xp.multiply, field, self._gains, self._weighted)
        return self._weighted
