"""An SO-101 at a table with two cameras, in SO101-Nexus's scene and by its test of success."""
