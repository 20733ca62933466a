"""Gymnasium environments over a scenario.

`base` runs the scenario for all of them. `single` shows it as one cluster or one subject, and
`vector` as many, in which `turnover` replaces subjects one by one. `clustering` makes clusters of
someone else's environment, and `original` carries policies to and from that environment.
"""
