"""Whole networks in one call, for jobs that are bound by the cost of a call."""
