"""Running a study from a spec file. Internal."""
