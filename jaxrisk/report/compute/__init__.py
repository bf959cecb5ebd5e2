"""From a model and its data to an `Analysis`."""
