"""q_MR: scores, splits and calibration."""
