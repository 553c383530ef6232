"""Solvers, clustering and compiled loops. They work on arrays, and know nothing of Darts."""
