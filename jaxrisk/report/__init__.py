"""An analysis as plain data, and its renderings: terminal, JSON, plots and HTML."""
