"""Restoration by the Rao transform (Sastry 2011, section 2.4.5 and chapters 3 and 4)."""

from gpudeconv.methods.rao.method import RaoTransform

__all__ = ["RaoTransform"]
