"""What stands behind the config's fields: limits, sources and formats. It imports quickly."""
