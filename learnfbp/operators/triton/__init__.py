"""The back end for GPUs, in Triton. It is imported only when it is used, and `guard` stands before every call."""
