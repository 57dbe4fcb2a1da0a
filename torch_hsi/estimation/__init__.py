"""What is estimated from a noisy cube: its noise, its subspace and its defects."""
