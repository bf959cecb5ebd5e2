"""Fitting one margin: candidates, their starts, and the terms of their likelihood."""
