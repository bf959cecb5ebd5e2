"""A log-likelihood and its maximum."""
