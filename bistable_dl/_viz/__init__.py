"""The house style of figures, tables and numbers in text."""
