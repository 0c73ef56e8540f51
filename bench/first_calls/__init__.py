"""What a new process waits for before its first answers."""
