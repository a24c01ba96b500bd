"""Every threshold that changes a result. docs/thresholds.md says what each one does."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Thresholds:
    # Designs and fits.
    collinear_beside_spread: float = 1e-9
    collinear_beside_values: float = 1e-14
    separated_within: float = 1e-6
    # Moments and weights.
    redundant: float = 1e-8
    rounding_margin: float = 10
    never_redundant: float = 1e-3
    balanced_within: float = 1e-6
    extreme_weight: float = 10
    extreme_over_need: float = 2
    lowest_taper: float = 3
    slack: float = 40
    least_slack: float = 0.01
    most_strain: float = 2
    barely_balanced: float = 20
    # Small selections.
    few_per_moment: int = 20
    enough_per_moment: int = 30
    few_lost: int = 10
    enough_lost: int = 20
    propensity_prior: float = 11
    lost_per_slope: int = 5
    outcome_prior: float = 0.5
    least_chance: float = 0.05
    runaway: float = 10
    # Outcome models.
    joint_nodes: int = 64
    more_joint_nodes: int = 256
    most_joint_cells: float = 2e9
    normal_nodes: int = 11
    refinements: int = 2
    auxiliary_cost: float = 0.5
    auxiliary_leaves: int = 30
    indicator_rows: int = 5
    indicator_share: float = 0.01
    # Scattered gaps.
    law_ridge: float = 0.01
    focus_floor: float = 0.5
    focus_evenness: float = 0.1
    nearly_complete: float = 0.05
    most_em_steps: int = 1000
    side_taper: float = 3
    nearly_together: float = 0.8
    rows_per_law_column: int = 3
    fewest_values: int = 20
    quantile_blur: float = 0.5
    # Visits.
    cases_per_visit: int = 5
    stray_share: float = 0.25
    # Standard errors.
    doubtful_sandwich: float = 2
    broken_sandwich: float = 4
    few_degrees: int = 30
    plenty_degrees: int = 300
    light_cluster: float = 0.02
    most_on_one: float = 0.01
    near_quantile: int = 30
    near_quantile_per_term: int = 8
    tied_share: float = 0.1
    distinct_responses: int = 20
    slight_part: float = 0.0001
    # Intervals.
    mostly_lost: float = 0.5
    flat_chances: float = 0.002
    shared_jump: int = 5
    negligible_jump: float = 0.05
    scores_in_the_tail: int = 3
    many_gaps: int = 3
    rows_for_a_mark: int = 20
    own_patterns: int = 40
    # Times to an event.
    cox_prior_sd: float = 10.0
    censoring_intervals: int = 30
    censoring_per_moment: int = 10
    area_steps: int = 20
    exact_times: int = 40
    strata_as_factor: int = 20
    no_information: float = 1e-08


THRESHOLDS = Thresholds()
