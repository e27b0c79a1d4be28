"""Whole networks in one native call, for rollouts that are bound by the cost of a call."""
