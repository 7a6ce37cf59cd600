"""From the folders of runs to the tables and figures of a paper."""
