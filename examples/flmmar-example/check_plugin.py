"""Check the installed plugin against the contracts, by its registered names."""

from flmmar import testing

testing.check_estimator("smooth_pcr")
testing.check_multiplier("uniform")
testing.check_statistic("squares")
print("The contracts hold. Rejection rate of a true model:", testing.check_size("smooth_pcr", "uniform", "squares"))
