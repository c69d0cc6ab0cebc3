"""An experiment's own tables and figures."""
