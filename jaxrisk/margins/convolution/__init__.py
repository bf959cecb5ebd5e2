"""Sums of independent claims, by the product of their Laplace transforms."""
