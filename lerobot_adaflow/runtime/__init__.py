"""The tuned CPU engine, and real-time chunking."""
