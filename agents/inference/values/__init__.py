"""Estimators of a policy's value, one to a file. `setting.py` chooses among them."""
