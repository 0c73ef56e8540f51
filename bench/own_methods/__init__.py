"""What a user's own method costs in a study."""
