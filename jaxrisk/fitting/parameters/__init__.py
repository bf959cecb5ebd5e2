"""From a model to the coordinates of a search, and back."""
