"""The sum of two risks, by quadrature."""
