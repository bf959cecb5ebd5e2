"""Special functions, accurate in both tails and differentiable in every argument."""
