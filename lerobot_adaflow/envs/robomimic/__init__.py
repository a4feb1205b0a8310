"""RoboMimic's five tasks, on robosuite 1.4. `config.py` and `tasks.py` load without the simulator."""
