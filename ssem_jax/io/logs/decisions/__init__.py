"""Logs of decisions: a row for each, with its action, its reward and its propensity."""
