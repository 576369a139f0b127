"""Depth and an all-sharp image from a focal stack (Persch 2016, chapter 4)."""
