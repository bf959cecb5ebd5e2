"""Estimation, selection, uncertainty, goodness of fit, backtests and calibration."""
