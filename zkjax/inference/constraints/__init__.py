"""Tests of linear constraints on one fit's parameters."""
