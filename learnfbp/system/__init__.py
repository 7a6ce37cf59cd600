"""Services of the machine: checks on input, atomic writes, the cache, memory, signals and progress."""
