"""The names that a user's protocol label or score cannot have.

The sets are frozen as they were first released, since a scenario that ran once must always run.
Where a newer scenario key or column has the same name as one of the user's, the user's wins.
"""

_SCENARIO_KEYS = """
    description seed drops realizations max_rounds time_limit_s sample_drops batch_drops
    save_precoders network channel fronthaul protocols scores sweep report
"""
_COLUMNS_OF_RUNS = """
    protocol variant drop realization status reason min_sinr_db mean_sinr_db sensing_snr_db rounds
    tx_aps scalars_up scalars_down bytes_up bytes_down wire_bytes fronthaul_time_s sinr_bound_db
    sensing_bound_db detection_probability mean_rate_bps_hz hardening_rate_bps_hz power_scale
    cs_bytes busiest_link_bytes lost saturated choices
"""
_COLUMNS_OF_SUMMARY = """
    ok floor_unmet not_converged inapplicable failed runs scalars bytes zero_sinr zero_sensing_snr
    sinr_gap_db sinr_gap_to sensing_gap_db sensing_gap_to
"""
_KEYS_OF_ROWS = "protocol variant drop realization"
_COLUMNS_OF_USERS = "user sinr_db rate_bps_hz hardening_rate_bps_hz"
_COLUMNS_OF_TARGETS = "target snr_db sensing_beam_snr_db detection_probability"

RESERVED_LABELS = frozenset(_SCENARIO_KEYS.split())
RESERVED_SCORE_NAMES = RESERVED_LABELS.union(_COLUMNS_OF_RUNS.split(), _COLUMNS_OF_SUMMARY.split())
RESERVED_BY_LEVEL = {
    "run": RESERVED_SCORE_NAMES,
    "user": RESERVED_LABELS.union(_KEYS_OF_ROWS.split(), _COLUMNS_OF_USERS.split()),
    "target": RESERVED_LABELS.union(_KEYS_OF_ROWS.split(), _COLUMNS_OF_TARGETS.split()),
}
