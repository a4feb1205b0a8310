"""What stands behind the config's fields: their limits, and the rules that derive them. It imports quickly."""
