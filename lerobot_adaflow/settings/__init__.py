"""The limits of the config's fields, and the rules that derive them. It imports quickly."""
