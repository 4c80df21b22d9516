"""Simulated studies with a known truth, for the trials and the tests."""
