"""One sharp image from several views, and their PSF too (Blume 2007, chapter 6)."""
