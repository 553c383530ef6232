"""Models of the remainder that an adjustment leaves. Each follows ``protocol.py``."""
