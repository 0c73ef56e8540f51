"""The command line: `main` parses the arguments, and each command has a file that does its work and prints."""
