"""What only training does."""
