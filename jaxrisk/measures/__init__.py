"""Measures of a risk, their allocation, sensitivities and bounds."""
