"""Noise that has a shape in the image. Each kind is found where the scene's own spectra cannot account for it."""
