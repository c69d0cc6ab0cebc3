"""Tables as people and programs save them: CSV, TSV and xlsx."""
