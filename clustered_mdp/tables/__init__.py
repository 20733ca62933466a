"""From an analyst's file to transitions: read, parse the cells, then link the rows."""
