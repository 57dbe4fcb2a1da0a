"""The denoising modules: one ADMM loop, and one file for each method."""
