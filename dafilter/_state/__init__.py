"""What each component of a member is: its name, place, bounds and scale."""
