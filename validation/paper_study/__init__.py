"""The parts of validation/paper.py."""
