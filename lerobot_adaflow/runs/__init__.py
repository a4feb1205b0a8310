"""What `lerobot-adaflow train` does around stock `lerobot-train`."""
