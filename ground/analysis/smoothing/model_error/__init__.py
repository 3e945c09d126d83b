"""The minimum-model-error estimator of Crassidis and Markley."""
