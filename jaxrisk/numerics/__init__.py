"""Special functions, quadrature, roots and parameter ranges. Nothing here is public."""
