"""Studies: feed-forward, the N interconnection, controllers, tuning and screening."""
