"""Meta-World from its camera: six tasks in a changing room, one task, and MT50."""
