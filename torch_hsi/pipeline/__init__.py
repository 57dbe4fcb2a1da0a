"""What `denoise` does around a module: units, missing values and tiles."""
