"""How a plain call is run: its traced program with NumPy, until compiling it pays."""
