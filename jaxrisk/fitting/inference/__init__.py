"""How far a fit can be trusted: standard errors, the bootstrap and tests."""
