"""What stands between a plan and the robot: easing in, holding, trying again, and saying when it is done.

NumPy alone, in the robot's units: each export's runner holds a copy, so torch and the export act alike.
"""
