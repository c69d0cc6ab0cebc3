"""How recordings become trials. Nothing here knows a particular data set."""
