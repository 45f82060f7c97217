"""The count of one feedback loop's unstable poles."""
