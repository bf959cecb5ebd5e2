"""Joint models, and the sum, minimum and maximum of their risks."""
