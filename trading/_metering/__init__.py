"""From readings and files to 5-minute series and baselines."""
