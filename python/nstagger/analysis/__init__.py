"""Accuracy, cost and the choice of factors."""
