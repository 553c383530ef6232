"""Planted truths that the default misses today, with what it gives. This list is to be emptied.

Each of these tests is expected to fail. Once it passes, it fails the run until its line is removed.
"""

_LEVELS = {
    "test_a_new_level_is_kept": "2.2 of a step of 3",
    "test_a_level_that_stepped_ten_weeks_ago_stays[0.55]": "up to 17% too high",
    "test_a_level_that_stepped_ten_weeks_ago_stays[1.6]": "up to 10% too high",
    "test_a_burst_is_no_new_level_where_bursts_have_passed": "118, where the level is 40",
    "test_a_week_that_changed_ten_weeks_ago_stays_changed": "weekends of up to 223, not 200",
    "test_the_drift_is_explained_as_part_of_the_week": "121, not 100",
    "test_random_walks_get_their_last_value": "off by up to 0.31 √h",
    "test_the_median_of_a_skewed_series_has_half_the_values_below_it": "2.7% too high",
}
_YOUNG_SERIES = {
    "test_new_titles_fade_as_older_ones_did": "about 50% too high",
    "test_short_noisy_series_borrow_the_panels_growth": "a growth of 1.6, not 3",
    "test_a_short_noisy_series_grows_as_its_panel_does_and_no_faster[6]": "no growth",
}
_NOISE_IN_THE_STATE = {
    "test_an_effect_that_comes_a_step_late_or_early_is_found[-1]": "one value is over 4% off",
    "test_an_effect_that_comes_a_step_late_or_early_is_found[1]": "two values are over 4% off",
    "test_a_weekday_that_is_always_closed_does_not_lower_the_level": "2.15 off",
    "test_series_of_one_yearly_shape_meet_and_gain_by_it": "a gain of 18%, not 20%",
}
_PARTNERS = {
    "test_many_moderate_cross_effects_are_kept_on_a_long_history": "1.1% behind least squares",
    "test_light_cross_terms_are_not_swayed_by_outliers": "an error of 0.64",
    "test_a_weak_lead_in_the_changes_of_lasting_series_survives_the_penalty": "0.23 of 0.4",
}
_INTERVALS = {
    "test_sample_paths_cover_each_series_and_their_total": "72%, not 80%",
    "test_accuracy_and_coverage_on_real_panels[tourism-19.9]": "72%, not 80%",
    "test_promotions_that_differ_get_wider_intervals": "69%, not 80%",
    "test_a_random_walk_widens_with_the_root_of_the_horizon": "down to 80%, not 90%",
    "test_slow_movers_get_whole_numbers_and_their_share_of_zeros[median]": "57% zeros, not 61%",
    "test_intervals_are_those_of_the_blend[inner0-widths0]": "95%, not 80%",
}
MISSED = _LEVELS | _YOUNG_SERIES | _NOISE_IN_THE_STATE | _PARTNERS | _INTERVALS
