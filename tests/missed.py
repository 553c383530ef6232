"""Planted truths that the default misses today, with what it gives. This list is to be emptied.

Each of these tests is expected to fail. Once it passes, it fails the run until its line is removed.
"""

MISSED = {
    "test_a_hierarchy_with_a_launch_reconciles": "a total of 150, not 152 to 168",
}
