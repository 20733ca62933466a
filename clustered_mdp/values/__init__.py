"""What a policy is truly worth in a scenario."""
