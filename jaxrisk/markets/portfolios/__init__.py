"""The searches behind `optimal_weights` and `frontier`."""
