"""What earlier releases stored: policy files of older versions, and pickled agents."""
