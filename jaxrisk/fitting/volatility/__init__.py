"""Fitting volatility models, and forecasting with them."""
