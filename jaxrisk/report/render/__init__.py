"""From an `Analysis` to text, JSON or a page."""
