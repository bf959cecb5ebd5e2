"""From a table of prices, returns or losses to losses."""
