"""Studies of many subjects: `fit_group` and `compare_group`."""
