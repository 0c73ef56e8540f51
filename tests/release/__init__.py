"""Tests that release 0.2.0 keeps its interface, its numbers and its stored studies."""
