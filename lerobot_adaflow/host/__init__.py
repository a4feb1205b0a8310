"""What reaches into parts of LeRobot that it does not offer to plugins. A new release breaks this first."""
