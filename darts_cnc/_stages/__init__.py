"""Stages 1 and 3: one protocol, served by the batched engine or by any Darts model."""
