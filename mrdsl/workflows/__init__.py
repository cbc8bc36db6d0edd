"""What fits many models."""
