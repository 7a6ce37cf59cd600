"""The second stage: decide what the file and the flags leave open, from the evidence in the data, or stop."""
