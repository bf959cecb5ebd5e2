"""An aggregate of any number of risks, by sampling."""
