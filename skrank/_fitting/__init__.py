"""What every fit shares: its steps, parameters, selection, progress and saved state."""
