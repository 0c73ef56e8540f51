"""What this process runs on: its cores, its devices, and whether it may use them."""
