"""The semi-analytic model of a scenario's cases, and `predict`."""
