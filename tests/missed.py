"""Planted truths that the default misses today, with what it gives. This list is to be emptied.

Each of these tests is expected to fail. Once it passes, it fails the run until its line is removed.
"""

MISSED = {
    "test_many_moderate_cross_effects_are_kept_on_a_long_history": "0.6% behind least squares",
    "test_a_hierarchy_with_a_launch_reconciles": "a total of 150, not 152 to 168",
    "test_departments_that_stepped_up_do_not_get_the_peak_of_seasonal_ones": "1.39 of a record",
    "test_zeros_before_the_start_move_a_forecast_little": "a median flips between 0 and 1",
    "test_accuracy_and_coverage_on_real_panels[tourism-19.9]": "72%, not 80%",
    "test_a_random_walk_widens_with_the_root_of_the_horizon": "down to 83%, not 90%",
    "test_intervals_are_those_of_the_blend[inner0-widths0]": "96%, not 80%",
}
