"""`select`, which stands above inference because its usual candidates are our learners."""
