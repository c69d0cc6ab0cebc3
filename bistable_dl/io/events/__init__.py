"""A recording's events, from annotations, triggers and logs."""
