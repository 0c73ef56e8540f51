"""Tests that release 0.1.0 keeps its interface, its numbers and its stored studies."""
