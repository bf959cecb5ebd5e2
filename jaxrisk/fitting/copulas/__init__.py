"""Fitting a copula: ranks, candidates, their starts, and the terms of their likelihood."""
