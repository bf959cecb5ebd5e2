"""The pictures, for the page and for `jaxrisk.plot`."""
