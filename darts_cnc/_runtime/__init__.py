"""Batches of work, thread limits, and the one warning per call."""
