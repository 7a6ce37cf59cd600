"""The studies of study.py."""
