"""A model shown to its reader: in tables, in words and as a drawing."""
