"""The criterion J, the best instrument and c, for any covariance."""
