"""Gymnasium environments over a scenario."""
