"""What a paper reports from a fit, as numbers: functions of the coefficients and the influence."""
