"""Logs of spans: traces, and the time that each service took."""
