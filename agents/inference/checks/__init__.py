"""Checks of the data, of a fit and of a value. Each gives `Finding`s."""
