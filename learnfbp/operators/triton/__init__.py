"""The back end for GPUs, in Triton. It is imported on first use, and every call goes through `guard`."""
