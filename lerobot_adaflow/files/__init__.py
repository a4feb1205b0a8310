"""Writing folders atomically."""
