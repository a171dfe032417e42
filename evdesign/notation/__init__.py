"""Graphs, targets and orders as people write them in flags and problem files."""
