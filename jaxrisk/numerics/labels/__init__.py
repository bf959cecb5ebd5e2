"""The one boundary at which frames, series and dicts become arrays, matched by their labels."""
