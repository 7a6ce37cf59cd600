"""The back end in plain torch operations, for any device and for `torch.export`. One file for each table of rays."""
