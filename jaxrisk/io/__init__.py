"""Data tables, model files and the bundled data set."""
