"""Positions files, which give each holding a name, a value in money and perhaps a group."""
