"""The likelihood of one dataset: its value, its derivatives, and what it says about each row."""
