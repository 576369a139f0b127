"""The diffusion filters (Persch 2016, chapter 2)."""
