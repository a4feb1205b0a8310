"""AdaFlow's bare defaults beside ACT and diffusion, on data as people record it."""
